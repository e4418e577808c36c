import { parseExact } from '../policy/values/exact-json.js';
import { MAX_RESULT_DEPTH } from '../policy/values/size-limits.js';
import type { CallError } from '../policy/call/call.js';
import type { Signs } from '../outbound/status.js';
import type { Json } from '../policy/values/json.js';

export const MAX_RESULT_BYTES = 16 * 1024 * 1024;

export interface Fault extends Signs {
  code: 'tool_error' | 'timeout' | 'unavailable' | 'resource_limit';
  /** The tool's own words for the model. Screened like a result before the model sees them. */
  said?: string;
  /** Toolgate's words for the model, such as the limit that was reached. Never holds a tool's text. */
  note?: string;
  /** Everything an operator needs to find the cause. Never shown to the model. */
  detail: string;
  /** Set when no request could be built from the call's values. */
  unsent?: true;
  /** Set when the back end's own record shows that no earlier attempt had an effect either. */
  neverRan?: boolean;
  /** Set on a time-out with no sign that the tool was at work: the way to it was slow, and not the tool. */
  unreached?: true;
  /** Set when the door stopped it: why, for the caller. */
  stopped?: CallError;
}

/** What a back end knows after one dispatch. Back ends return this and do not throw. */
export type Outcome<Value = Json> =
  /** `untrimmed` is the whole answer, for the undo to read, when `value` is only a part of it. */
  | { kind: 'done'; value: Value; untrimmed?: Json }
  /** It ran, but what it answered is too large or cannot be read. With `cutOff`, asking again may bring the answer. */
  | { kind: 'unreadable'; reason: string; untrimmed?: Json; cutOff?: true }
  /** It certainly had no effect, or it said that it failed. */
  | ({ kind: 'failed' } & Fault)
  /** It may have had its effect. */
  | ({ kind: 'unknown' } & Fault);

export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return `${error.stack ?? error.message}${error.cause ? `\ncaused by: ${describeError(error.cause)}` : ''}`;
}

/** Network errors that can only arise before any byte of a request has left. "Host unreachable" can come later too. */
export const NEVER_SENT =
  /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT|UND_ERR_INVALID_ARG)$|CERT/;

export function problemOf(outcome: Exclude<Outcome, { kind: 'done' }>): string {
  return outcome.kind === 'unreadable'
    ? `the answer cannot be read: ${outcome.reason}`
    : outcome.detail.slice(0, 20_000);
}

/** Set when a fact, a preview or a hook gave no answer. Asking again does no harm, so a server's error counts too. */
export function outageIn(outcome: Outcome): { retryAfterMs?: number } | undefined {
  const away = outcome.kind === 'unknown' || (outcome.kind === 'failed' && outcome.outage);
  if (away) return { retryAfterMs: outcome.retryAfterMs };
  return outcome.kind === 'unreadable' && outcome.cutOff ? {} : undefined;
}

/** What the tool answered, with nothing masked or trimmed. It is for an undo alone. */
export function wholeAnswer({ value, untrimmed }: Extract<Outcome, { kind: 'done' }>): Json {
  return untrimmed === undefined ? value : untrimmed;
}

/** The JSON that a tool gave, with no number rounded. Undefined text stands for a value that had no JSON form. */
export function outcomeOfJson(text: string | undefined): Outcome {
  if (text === undefined) return { kind: 'unreadable', reason: 'it cannot be written as JSON' };
  if (Buffer.byteLength(text) > MAX_RESULT_BYTES)
    return { kind: 'unreadable', reason: 'it is over the limit of 16 MiB' };
  const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
  return parsed.ok ? { kind: 'done', value: parsed.value } : { kind: 'unreadable', reason: parsed.problem };
}

/** Whether the tool looked, and said that there is no such record. Another refusal, such as "already closed", shows nothing of it. */
export function saysGone(outcome: Outcome): boolean {
  if (outcome.kind !== 'failed' || outcome.code !== 'tool_error') return false;
  if (outcome.outage ?? outcome.unsent ?? outcome.unauthorized ?? outcome.forbidden) return false;
  const missing = /not.?found|(not|n't) (find|exist)|no (such|longer exists|\w+ with)|^unknown \w|ENOENT/i;
  return /^HTTP 4(04|10)/.test(outcome.detail) || missing.test(outcome.said ?? '');
}
