import type { GivenItems } from '../../../operations/proxy/given-items.js';
import type { UserMessage } from '../../../operations/proxy/screen-messages.js';
import type { Json, JsonObject } from '../../../policy/values/json.js';
import { compactionIn } from '../compactions.js';
import type { Conversation } from '../dialect.js';
import { malformed } from '../errors.js';
import {
  markAnswered,
  objectsAt,
  partsAt,
  refuseFields,
  STORED,
  stringAt,
  unsupportedType,
  userMessageIn,
} from '../fields.js';
import { Pairing } from '../pairing.js';
import { keepHostedFields, OPENAI_HOSTED_FIELDS, ToolLists } from '../tool-lists.js';
import { isBlank, stringIn } from '../wire-json.js';
import { classify, HOSTED_SHELL, hostedToolIn, isClientCall, isProviderItem, proposalIn } from './items.js';
import { callIdOf, outputFormatOf, shellFor, TEXT_OUTPUT } from './outputs.js';
import { outlineAsReference, resolveReference } from './stored-items.js';
import { withoutOwnIds } from './withheld-calls.js';

const REFUSED = {
  previous_response_id: STORED,
  conversation: STORED,
  prompt: STORED,
  background: 'the reply would be fetched later, with its calls unjudged. Use `stream` for long replies',
};
/** Neither a user's words nor a tool's result. An `agent_message` is what one of Codex's agents wrote to another. */
const FROM_CLIENT: Json[] = ['additional_tools', 'agent_message'];
const ROLES = ['system', 'developer', 'user', 'assistant'];

/** For each item, the calls that are answered between it and the user's next message, with where the last answer is. */
function answersByTurn(history: JsonObject[]): Map<string, number>[] {
  let answers = new Map<string, number>();
  return history.map((item, index) => {
    if (item.role === 'user') answers = new Map<string, number>();
    if (outputFormatOf(item)) answers.set(stringIn(callIdOf(item)), index);
    return answers;
  });
}

export function readResponses(body: JsonObject, given?: GivenItems): Conversation {
  refuseFields(body, REFUSED);
  const tools = new ToolLists(body, classify);
  if (body.instructions) stringAt(body.instructions, 'instructions');
  const pairing = new Pairing(
    (item) => outputFormatOf(item) ?? TEXT_OUTPUT,
    () => [{ role: 'user' }, 'content'],
  );
  const userMessages: UserMessage[] = [];
  const hosted = new Set<string>();
  const hostedShells = new Set<unknown>();

  const readItem = (item: JsonObject, where: string): JsonObject[] => {
    const type = item.type ?? 'message';
    const ran = hostedToolIn(item);
    if (ran) hosted.add(ran);
    if (ran === HOSTED_SHELL) hostedShells.add(item.call_id);
    if (type === 'additional_tools' || type === 'tool_search_output') tools.add(item, `${where}.tools`);

    if (type === 'message') {
      if (!ROLES.includes(stringIn(item.role)))
        throw malformed(`${where}.role`, `one of ${ROLES.join(', ')}`);
      partsAt(item.content, `${where}.content`);
      if (item.role === 'assistant') markAnswered(userMessages);
      if (item.role === 'user') userMessages.push(...userMessageIn(item));
    } else if (isClientCall(item)) {
      markAnswered(userMessages);
      const { id, name, args } = proposalIn(item);
      const standIns = pairing.isOpen(id) ? pairing.close() : [];
      pairing.call({ id, name, args }, shellFor(item));
      return [...standIns, item];
    } else if (type === 'shell_call_output' ? !hostedShells.has(item.call_id) : isClientOutput(item))
      return pairing.answer(stringAt(callIdOf(item), `${where}.call_id`), item);
    else if (!FROM_CLIENT.includes(type) && !isProviderItem(item)) throw unsupportedType(type, where);
    return [item];
  };

  const { input } = body;
  const history = (typeof input === 'string' ? [] : objectsAt(input, 'input')).map((item, index) =>
    resolveReference(item, given, `input[${index}]`),
  );
  if (typeof input === 'string')
    userMessages.push({
      text: input,
      parts: [input],
      latest: true,
      replace: (parts) => void (body.input = parts.join('')),
    });
  const answers = answersByTurn(history);
  const standInsBefore = (item: JsonObject, index: number): JsonObject[] => {
    if (item.role === 'user') return pairing.close();
    // Nothing comes between parallel calls, or between their results.
    if (outputFormatOf(item) || (isClientCall(item) && isClientCall(history[index - 1] ?? {}))) return [];
    return pairing.close((id) => (answers[index]?.get(id) ?? -1) > index);
  };
  const read = history.flatMap((item, index) => [
    ...standInsBefore(item, index),
    ...readItem(item, `input[${index}]`),
  ]);
  if (Array.isArray(input)) body.input = withoutOwnIds([...read, ...pairing.close()]).map(outlineAsReference);

  return {
    offers: tools.offers,
    opensWithTools: () =>
      objectsAt(body.tools, 'tools').length > 0 || history[0]?.type === 'additional_tools',
    userMessages,
    results: pairing.results,
    compactions: history.flatMap(compactionIn),
    wantsLogprobs:
      Boolean(body.top_logprobs) ||
      (Array.isArray(body.include) && body.include.includes('message.output_text.logprobs')),
    keepTools(permit) {
      tools.keep(permit);
      if (Array.isArray(body.input))
        body.input = objectsAt(body.input, 'input').filter(
          (item) => item.type !== 'additional_tools' || !isBlank(item.tools),
        );
      // A tool that one of these fields switches on need leave no item in the reply.
      return [...hosted, ...keepHostedFields(body, OPENAI_HOSTED_FIELDS, permit)];
    },
    instruct: (text) =>
      void (body.instructions = [stringIn(body.instructions), text].filter(Boolean).join('\n\n')),
  };
}

const isClientOutput = (item: JsonObject): boolean =>
  outputFormatOf(item) !== undefined && !isProviderItem(item);
