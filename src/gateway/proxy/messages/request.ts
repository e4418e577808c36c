import type { UserMessage } from '../../../operations/proxy/screen-messages.js';
import type { JsonObject } from '../../../policy/values/json.js';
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
  userMessageIn,
} from '../fields.js';
import { Pairing } from '../pairing.js';
import { textFormat } from '../results.js';
import { keepHostedFields, ToolLists } from '../tool-lists.js';
import { objectIn, stringIn } from '../wire-json.js';
import { callIn, classify, HOSTED_BLOCK, hostedToolIn } from './blocks.js';
import { ToolReferences } from './tool-references.js';

const HOSTED_FIELDS = { mcp_servers: 'mcp', container: 'code_execution' };
const FROM_MODEL = new RegExp(`^tool_use$|${HOSTED_BLOCK.source}`);
const RESULT = textFormat('content', 'text');

const isResult = ({ type }: JsonObject): boolean => type === 'tool_result';

export function readMessages(body: JsonObject): Conversation {
  refuseFields(body, { thread: STORED });
  if (!Array.isArray(body.messages)) throw malformed('messages', 'a list of objects');
  const history = objectsAt(body.messages, 'messages');
  partsAt(body.system, 'system');
  const tools = new ToolLists(body, classify);
  const references = new ToolReferences(tools);
  const pairing = new Pairing(
    () => RESULT,
    () => [{ type: 'text' }, 'text'],
  );
  const userMessages: UserMessage[] = [];
  const hosted = new Set<string>();
  const compactions = history.flatMap(({ content }) =>
    Array.isArray(content) ? content.map(objectIn).flatMap(compactionIn) : [],
  );

  // The provider joins neighbouring messages of one role, so stand-ins can have a message of their own.
  const standIns = (coming?: (id: string) => boolean): JsonObject[] => {
    const content = pairing.close(coming);
    return content.length > 0 ? [{ role: 'user', content }] : [];
  };
  const fromModel = (message: JsonObject, where: string): JsonObject[] => {
    markAnswered(userMessages);
    const blocks = partsAt(message.content, where, FROM_MODEL);
    for (const block of blocks) {
      references.read(block, where);
      const ran = hostedToolIn(block);
      if (ran) hosted.add(ran);
      if (block.type !== 'tool_use') continue;
      const [call, toolset] = [callIn(block), block.toolset_name];
      pairing.call(call, {
        type: 'tool_result',
        tool_use_id: call.id,
        ...(toolset ? { toolset_name: toolset } : {}),
      });
    }
    // The output guard can leave a block empty, and the provider refuses to be sent one.
    const kept = blocks.filter(({ type, text }) => type !== 'text' || text !== '');
    if (kept.length > 0) message.content = kept;
    return [message];
  };
  const fromUser = (message: JsonObject, where: string): JsonObject[] => {
    const blocks = partsAt(message.content, where, /^tool_result$/);
    userMessages.push(...userMessageIn(message));
    if (!blocks.some(isResult)) return [message];
    const late: JsonObject[] = [];
    const kept = blocks.filter((block) => {
      if (!isResult(block)) return true;
      const [placed] = pairing.answer(stringAt(block.tool_use_id, `${where}[].tool_use_id`), block);
      if (placed && placed !== block) late.push(placed);
      return placed === block;
    });
    const afterResults = kept.findLastIndex(isResult) + 1;
    message.content = [...kept.slice(0, afterResults), ...late, ...kept.slice(afterResults)];
    return message.content.length > 0 ? [message] : [];
  };

  let coming = new Set<string>();
  const read = history.flatMap((message, index) => {
    const where = `messages[${index}].content`;
    const { role, content } = message;
    if (role !== 'user' && role !== 'assistant' && role !== 'system')
      throw malformed(`messages[${index}].role`, 'one of user, assistant, system');
    if (role !== 'user') {
      if (history[index - 1]?.role === 'user' || index === 0) coming = answeredAfter(history, index);
      const missing = standIns((id) => coming.has(id));
      if (role === 'assistant') return [...missing, ...fromModel(message, where)];
      for (const block of partsAt(content, where, /^tool_(addition|removal)$/)) references.read(block, where);
      return [...missing, message];
    }
    if (!holdsResult(message)) return [...standIns(), ...fromUser(message, where)];
    const placed = fromUser(message, where);
    // A client may give each result a message of its own.
    const next = history[index + 1];
    const missing = next?.role === 'user' && holdsResult(next) ? [] : pairing.close();
    if (missing.length === 0) return placed;
    const blocks = objectsAt(message.content, where);
    message.content = blocks.toSpliced(blocks.findLastIndex(isResult) + 1, 0, ...missing);
    return [message];
  });
  body.messages = [...read, ...standIns()];

  return {
    offers: tools.offers,
    opensWithTools: () => objectsAt(body.tools, 'tools').length > 0,
    userMessages,
    results: pairing.results,
    compactions,
    wantsLogprobs: false,
    keepTools(permit) {
      tools.keep(permit);
      // The model reads what a remote server says of its tools, whether or not it calls one.
      if (keepHostedFields(body, HOSTED_FIELDS, permit).includes('mcp')) hosted.add('mcp');
      body.messages = objectsAt(body.messages, 'messages').filter((message) => {
        if (!Array.isArray(message.content) || message.content.length === 0) return true;
        message.content = references.keep(message.content, permit);
        return message.content.length > 0;
      });
      return [...hosted];
    },
    instruct(text) {
      if (Array.isArray(body.system)) body.system.push({ type: 'text', text });
      else body.system = [stringIn(body.system), text].filter(Boolean).join('\n\n');
    },
  };
}

/** The calls that the user's next message answers. */
function answeredAfter(history: JsonObject[], index: number): Set<string> {
  while (index < history.length && history[index]?.role !== 'user') index++;
  const { content } = history[index] ?? {};
  return new Set(Array.isArray(content) ? content.map((block) => stringIn(objectIn(block).tool_use_id)) : []);
}

function holdsResult({ content }: JsonObject): boolean {
  return Array.isArray(content) && content.map(objectIn).some(isResult);
}
