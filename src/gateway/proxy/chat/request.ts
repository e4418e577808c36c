import type { UserMessage } from '../../../operations/proxy/screen-messages.js';
import type { JsonObject } from '../../../policy/values/json.js';
import type { Conversation } from '../dialect.js';
import { malformed, unsupported } from '../errors.js';
import {
  markAnswered,
  objectsAt,
  partsAt,
  refuseFields,
  stringAt,
  unsupportedType,
  userMessageIn,
} from '../fields.js';
import { Pairing } from '../pairing.js';
import { textFormat } from '../results.js';
import {
  FREE_TEXT,
  hostedName,
  keepHostedFields,
  OPENAI_HOSTED_FIELDS,
  ToolLists,
  type Listed,
} from '../tool-lists.js';
import { isBlank, objectIn, stringIn } from '../wire-json.js';
import { isCallType, proposalIn, wholeArguments } from './assembly.js';

const LEGACY = 'it is the old form of function calling. Use `tools`';
const REFUSED = { functions: LEGACY, function_call: LEGACY, audio: 'the output guard cannot check speech' };
const RESULT = textFormat('content', 'text');
const ROLES = ['system', 'developer', 'user', 'assistant', 'tool'];

function classify(tool: JsonObject): Listed {
  const type = tool.type ?? 'function';
  if (type !== 'function' && type !== 'custom') return { kind: 'hosted', name: hostedName(type) };
  const { name, description, parameters } = objectIn(tool[type]);
  return { kind: 'client', name, description, schema: type === 'custom' ? FREE_TEXT : parameters };
}

export function readChat(body: JsonObject): Conversation {
  refuseFields(body, REFUSED);
  if ((body.n ?? 1) !== 1)
    throw unsupported('`n` above 1', 'it would release the calls of replies that are then thrown away');
  if (!Array.isArray(body.messages)) throw malformed('messages', 'a list of objects');
  const tools = new ToolLists(body, classify);
  const pairing = new Pairing(
    () => RESULT,
    () => [{ role: 'user' }, 'content'],
  );
  // A late result must not come between a call and a result that is in time.
  const late: JsonObject[] = [];
  const moveOn = (): JsonObject[] => [...pairing.close(), ...late.splice(0)];
  const userMessages: UserMessage[] = [];
  const messages = objectsAt(body.messages, 'messages').flatMap((message, index) => {
    const [where, role] = [`messages[${index}]`, stringIn(message.role)];
    if (role === 'function' || !isBlank(message.function_call)) throw unsupported(`\`${where}\``, LEGACY);
    if (!ROLES.includes(role)) throw malformed(`${where}.role`, `one of ${ROLES.join(', ')}`);
    if (role === 'tool') {
      const placed = pairing.answer(stringAt(message.tool_call_id, `${where}.tool_call_id`), message);
      if (placed[0] === message) return placed;
      late.push(...placed);
      return [];
    }

    const standIns = moveOn();
    partsAt(message.content, `${where}.content`);
    if (role === 'user') userMessages.push(...userMessageIn(message));
    if (role === 'assistant') markAnswered(userMessages);
    for (const call of objectsAt(message.tool_calls, `${where}.tool_calls`)) {
      if (!isCallType(call.type)) throw unsupportedType(call.type, `${where}.tool_calls`);
      const { id, name, args } = proposalIn(call);
      pairing.call({ id, name, args: wholeArguments(call.type, args) }, { role: 'tool', tool_call_id: id });
    }
    return [...standIns, message];
  });
  const repaired = messages.concat(moveOn());
  body.messages = repaired;

  return {
    offers: tools.offers,
    opensWithTools: () => objectsAt(body.tools, 'tools').length > 0,
    userMessages,
    results: pairing.results,
    wantsLogprobs: Boolean(body.logprobs),
    keepTools(permit) {
      tools.keep(permit);
      // A reply in this API need not say that a hosted tool ran.
      const hosted = objectsAt(body.tools, 'tools')
        .map(classify)
        .flatMap((tool) => (tool.kind === 'hosted' ? [tool.name] : []));
      return [...hosted, ...keepHostedFields(body, OPENAI_HOSTED_FIELDS, permit)];
    },
    instruct(text) {
      // Many chat templates take only one system message.
      const [first] = repaired;
      if (first?.role !== 'system' && first?.role !== 'developer')
        repaired.unshift({ role: 'system', content: text });
      else if (Array.isArray(first.content)) first.content.push({ type: 'text', text });
      else first.content = `${stringIn(first.content)}\n\n${text}`;
    },
  };
}
