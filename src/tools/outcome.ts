import type { Json } from '../policy/values/json.js';

export const MAX_RESULT_BYTES = 16 * 1024 * 1024;

export interface Fault {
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
  /** Set when the other side was away or too busy to answer, so that the same request may work later. */
  outage?: true;
  /** Set on a time-out with no sign that the tool was at work: the way to it was slow, and not the tool. */
  unreached?: true;
  /** How long the other side asked to be left alone. */
  retryAfterMs?: number;
  /** Set when the other side said "too many requests". */
  throttled?: true;
  /** Set when the other side refused the credentials. */
  unauthorized?: true;
}

/** What a back end knows after one dispatch. Back ends return this and do not throw. */
export type Outcome =
  /** `untrimmed` is the whole answer, for the undo to read, when `value` is only a part of it. */
  | { kind: 'done'; value: Json; untrimmed?: Json }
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
