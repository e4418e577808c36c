import { findNodeAtLocation, parseTree } from 'jsonc-parser';
import { decodeText } from '../../policy/values/decode.js';
import { parseExact, type Parsed } from '../../policy/values/exact-json.js';
import { isObject, type Json } from '../../policy/values/json.js';
import { MAX_ARGUMENT_DEPTH } from '../../policy/values/size-limits.js';

export type Read = { ok: true; message: Json; args?: Json } | { ok: false; problem: string };

const MAX_DEPTH = MAX_ARGUMENT_DEPTH + 2;

/** What is wrong inside the arguments is the model's mistake, so they go on as text, to become a denial that it can read. */
function withArgumentsAsText(text: string): Parsed | undefined {
  try {
    JSON.parse(text);
    const tree = parseTree(text);
    const node = tree && findNodeAtLocation(tree, ['params', 'arguments']);
    if (!node) return undefined;
    const [start, end] = [node.offset, node.offset + node.length];
    return parseExact(
      text.slice(0, start) + JSON.stringify(text.slice(start, end)) + text.slice(end),
      MAX_DEPTH,
    );
  } catch {
    return undefined;
  }
}

/** A JSON-RPC message, with a call's arguments taken out of it: they are for policy to judge, and not for the SDK. */
export function readMessage(bytes: Uint8Array): Read {
  const decoded = decodeText(bytes);
  if (!decoded.ok) return { ok: false, problem: decoded.problem.replace('save', 'send') };
  const exact = parseExact(decoded.text, MAX_DEPTH);
  const parsed = exact.ok ? exact : (withArgumentsAsText(decoded.text) ?? exact);
  if (!parsed.ok) return parsed;
  const message = parsed.value;
  if (!isObject(message) || message.method !== 'tools/call' || !isObject(message.params))
    return { ok: true, message };
  const { arguments: args, ...params } = message.params;
  return { ok: true, message: { ...message, params }, args };
}
