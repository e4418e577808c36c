import { parseExact } from '../../policy/values/exact-json.js';
import { isObject, type Json } from '../../policy/values/json.js';
import { MAX_RESULT_DEPTH } from '../../policy/values/size-limits.js';
import { MAX_RESULT_BYTES } from '../outcome.js';

/** A JSON-RPC error code of our own, put in the place of an answer that arrived but cannot be used. */
export const UNREADABLE = -31_999;

const EDGE_BYTES = 256;
const NEWLINE = 0x0a;

function unreadable(id: Json | undefined, message: string): string {
  return JSON.stringify({ jsonrpc: '2.0', id, error: { code: UNREADABLE, message } });
}

/** Servers write the id either before the result or after it, so the two ends of a message are enough to find it. */
function tooLarge(head: string, tail: string): string {
  const id = /^[^{]*\{[^{[]*?"id" *: *(\d+)/.exec(head) ?? /"id" *: *(\d+)[^{}[\]]*\}\s*$/.exec(tail);
  const prefix = head.startsWith('data:') ? 'data: ' : '';
  return id ? prefix + unreadable(Number(id[1]), 'it is over the limit of 16 MiB') : '';
}

/** A stream's lines, or with `whole` its one text. A line past the limit is never held: an error takes its place. */
export async function* linesOf(stream: AsyncIterable<Uint8Array>, whole = false): AsyncGenerator<string> {
  let parts: Uint8Array[] = [];
  let size = 0;
  let head: string | undefined;
  const add = (part: Uint8Array): void => {
    parts.push(part);
    if ((size += part.length) <= MAX_RESULT_BYTES) return;
    const joined = Buffer.concat(parts);
    head ??= joined.toString('utf8', 0, EDGE_BYTES);
    parts = [joined.subarray(-EDGE_BYTES)];
  };
  const take = (): string => {
    const text = Buffer.concat(parts).toString();
    const line = head === undefined ? text : tooLarge(head, text);
    [parts, size, head] = [[], 0, undefined];
    return line;
  };
  for await (const chunk of stream) {
    let start = 0;
    for (let end; !whole && (end = chunk.indexOf(NEWLINE, start)) >= 0; start = end + 1) {
      add(chunk.subarray(start, end));
      yield take();
    }
    add(chunk.subarray(start));
  }
  if (size > 0) yield take();
}

/**
 * A message in which a structured result loses nothing to `JSON.parse`: a number that a double cannot hold
 * becomes its digits. Other messages are left alone, since a schema's `maximum` has to stay a number.
 */
export function keptExact(text: string): string {
  if (!text.includes('"structuredContent"')) return text;
  try {
    const message = JSON.parse(text) as Json;
    if (!isObject(message) || !isObject(message.result) || !('structuredContent' in message.result))
      return text;
    const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
    return parsed.ok ? JSON.stringify(parsed.value) : unreadable(message.id, parsed.problem);
  } catch {
    return text;
  }
}
