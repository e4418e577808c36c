import { isObject, type Json, type JsonObject } from '../../../policy/values/json.js';
import { completeCalls, objectsInReply, unjudgeable } from '../wire-calls.js';
import { compactionIn } from '../compactions.js';
import type { Relay, RelayOptions, TextFilter, Usage } from '../dialect.js';
import { badReply } from '../errors.js';
import { ABOUT_TOOLS } from '../fields.js';
import { numberIn, objectIn, stringIn } from '../wire-json.js';
import { eventsFor } from './events.js';
import { HOSTED_SHELL, hostedToolIn, isClientCall, isProviderItem, proposalIn } from './items.js';
import { givenItems } from './stored-items.js';
import { withVerdict } from './withheld-calls.js';

const ENDS: Json[] = ['response.completed', 'response.incomplete'];

function isCall(item: JsonObject): boolean {
  if (isClientCall(item)) return true;
  if (item.type !== 'message' && !isProviderItem(item)) throw unjudgeable(item.type);
  return false;
}

/** This API sends each text five times: in pieces, then whole as text, part, item and response. All must agree. */
class Texts {
  readonly #parts = new Map<string, { run?: ReturnType<TextFilter['open']>; read: number; sent: string }>();

  constructor(private readonly filter: TextFilter) {}

  push(key: string, delta: string): string {
    const part = this.#parts.get(key) ?? { run: this.filter.open(), read: 0, sent: '' };
    this.#parts.set(key, part);
    const text = part.run?.push(delta) ?? '';
    part.read += delta.length;
    part.sent += text;
    return text;
  }

  /** Ends a text. Gives all of it as the client has it, and the end of that which has not been sent yet. */
  close(key: string, whole: string): { text: string; unsent: string } {
    const pushed = this.push(key, whole.slice(this.#parts.get(key)?.read));
    const part = this.#parts.get(key) ?? { read: 0, sent: '' };
    const flushed = part.run?.flush() ?? '';
    part.run = undefined;
    part.sent += flushed;
    return { text: part.sent, unsent: pushed + flushed };
  }
}

export function relayResponses({ stream, filter }: RelayOptions): Relay {
  const usage: Usage = {};
  const texts = new Texts(filter);
  const doneItems = new Map<number, JsonObject>();
  let [last, response, output]: [JsonObject | undefined, JsonObject, JsonObject[]] = [undefined, {}, []];
  // Items before the first call stream on. The rest are sent after the verdicts, when their places are known.
  let [firstCall, streamed] = [Infinity, 0];
  const hosted = new Set<string>();
  const compactions: string[] = [];
  const providersOwn = new Set<number>();
  const rewritten = new Set<Json | undefined>();
  const noteItem = (item: JsonObject, index: number): void => {
    const name = item.type === 'shell_call_output' ? HOSTED_SHELL : hostedToolIn(item);
    if (name) hosted.add(name);
    compactions.push(...compactionIn(item));
    if (isProviderItem(item)) providersOwn.add(index);
  };

  const forget = (holder: JsonObject): void => {
    for (const field of ['logprobs', 'annotations']) if (filter.replaces && holder[field]) holder[field] = [];
  };
  /** Rewrites a whole text, and gives the delta that the client still lacks. */
  const settle = (
    holder: JsonObject,
    id: Json | undefined,
    index: number,
    position: number,
  ): JsonObject[] => {
    const { text, unsent } = texts.close(`${index} ${position}`, stringIn(holder.text));
    if (text !== holder.text) rewritten.add(id);
    holder.text = text;
    forget(holder);
    const where = { item_id: id ?? null, output_index: index, content_index: position };
    return unsent ? [{ type: 'response.output_text.delta', ...where, delta: unsent, logprobs: [] }] : [];
  };
  const settleItem = (item: JsonObject, index: number): JsonObject[] =>
    objectsInReply(item.type === 'message' ? item.content : [], 'content').flatMap((part, position) =>
      part.type === 'output_text' ? settle(part, item.id, index, position) : [],
    );

  const close = (event: JsonObject, final: JsonObject): JsonObject[] => {
    if (!stream && !Array.isArray(final.output)) throw badReply('has no output');
    [last, response, output] = [event, final, objectsInReply(final.output, 'output')];
    // Some servers leave out of the last event what they have streamed.
    if (output.length === 0) output = [...doneItems.values()];
    if (isObject(final.usage))
      Object.assign(usage, {
        input: numberIn(final.usage.input_tokens),
        output: numberIn(final.usage.output_tokens),
      });
    delete final.output_text;
    output.forEach(noteItem);
    return output.flatMap((item, index) => settleItem(item, index).filter(() => index < streamed));
  };

  const pass = (event: JsonObject): JsonObject[] => {
    const type = stringIn(event.type);
    if (last) return [];
    if (ENDS.includes(type)) return close(event, objectIn(event.response));
    if (isObject(event.response)) return [{ ...event, response: { ...event.response, output: [] } }];
    const [index, position] = [numberIn(event.output_index), numberIn(event.content_index)];
    const { item, part } = event;
    if (isObject(item)) noteItem(item, index);
    if (isObject(item) && isCall(item)) firstCall = Math.min(firstCall, index);
    if (isObject(item) && type === 'response.output_item.done') doneItems.set(index, item);
    if (index >= firstCall || type.startsWith('response.function_call_arguments.')) return [];
    if ((ABOUT_TOOLS.test(type.replaceAll('.', '_')) && !providersOwn.has(index)) || type.includes('audio'))
      throw unjudgeable(type);
    if (event.output_index !== undefined) streamed = Math.max(streamed, index + 1);

    if (type === 'response.output_text.delta') {
      event.delta = texts.push(`${index} ${position}`, stringIn(event.delta));
      forget(event);
      return event.delta === '' ? [] : [event];
    }
    if (type === 'response.output_text.done')
      return [...settle(event, event.item_id, index, position), event];
    if (type === 'response.output_text.annotation.added' && filter.replaces) return [];
    if (isObject(part) && part.type === 'output_text') {
      if (type.endsWith('.done')) return [...settle(part, event.item_id, index, position), event];
      part.text = texts.push(`${index} ${position}`, stringIn(part.text));
    } else if (isObject(item) && item.type === 'message') {
      if (type.endsWith('.done')) return [...settleItem(item, index), event];
      for (const early of objectsInReply(item.content, 'content')) if (early.text) early.text = '';
    }
    return [event];
  };

  return {
    usage,
    hosted,
    compactions,
    push: (event) => (stream ? pass(event) : close(event, event)),
    end() {
      if (!last) throw badReply('ended before it was complete');
      const calls = output.filter(isCall);
      const cutOff = (response.status ?? 'completed') !== 'completed' && calls.at(-1)?.status !== 'completed';
      return { events: [], calls: completeCalls(calls.map(proposalIn), cutOff) };
    },
    finish(verdict) {
      const items = withVerdict(output, streamed, verdict);
      response.output = items;
      if (!stream) return [response];
      return [
        ...items.flatMap((item, index) => (index < streamed ? [] : eventsFor(item, index))),
        last ?? {},
      ];
    },
    given: () => givenItems(objectsInReply(response.output, 'output'), rewritten),
  };
}
