import { randomBytes } from 'node:crypto';
import type { ProxiedVerdict } from '../../operations/proxy/replies.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { Proposal } from '../../store/calls/proxied.js';
import { badReply } from './errors.js';
import { MAX_CALLS } from './limits.js';
import { readWire, stringIn, writeWire } from './wire-json.js';

export const freshId = (prefix: string): string => `${prefix}_${randomBytes(12).toString('hex')}`;

export const noteOf = ({ notes }: ProxiedVerdict): string => notes.join('\n\n');

/** Some compatible servers send arguments as an object. */
export function argumentText(args: Json | undefined): string {
  return typeof args === 'string' ? args : args === undefined ? '' : writeWire(args);
}

export const freeTextArguments = (input: Json | undefined): string =>
  JSON.stringify({ input: stringIn(input) });
export const freeTextIn = (args: string): string => stringIn(readWire(args)?.input);

export function objectsInReply(value: Json | undefined, what: string): JsonObject[] {
  if (value === undefined || value === null) return [];
  if (!Array.isArray(value) || !value.every(isObject)) throw badReply(`has malformed \`${what}\``);
  return value;
}

export function unjudgeable(type: Json | undefined): Error {
  return badReply(`holds \`${excerpt(stringIn(type))}\`, which Toolgate cannot judge`);
}

export function checkCallCount(count: number): void {
  if (count > MAX_CALLS) throw badReply(`is over the limit of ${MAX_CALLS} tool calls`);
}

/** Gives each call an id of its own. When the reply was `cutOff`, its last call may look whole without being so. */
export function completeCalls(calls: Proposal[], cutOff: boolean): Proposal[] {
  checkCallCount(calls.length);
  const used = new Set(['']);
  return calls.map((call, index) => {
    const id = used.has(call.id) ? freshId('call') : call.id;
    used.add(id);
    return { ...call, id, args: cutOff && index === calls.length - 1 ? `${call.args} [cut off]` : call.args };
  });
}

/** Puts `released` where the model's calls were, so that the order of reasoning and calls is kept. */
export function placeCalls<T>(items: T[], isCall: (item: T) => boolean, released: T[]): T[] {
  const left = [...released];
  return [...items.flatMap((item) => (isCall(item) ? left.splice(0, 1) : [item])), ...left];
}
