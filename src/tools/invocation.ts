import { resolve } from 'node:path';
import type { Scope } from '../policy/cel/expression.js';
import type { ToolContext } from '../policy/define.js';
import type { Json, JsonObject } from '../policy/values/json.js';
import type { Action, Policy, Purpose } from '../policy/policy.js';
import type { Pass } from '../outbound/agent.js';
import type { Fault, Outcome } from './outcome.js';

/** One dispatch to a back end. */
export interface Invocation {
  policy: Policy;
  purpose: Purpose | 'fact';
  args: JsonObject;
  /** For an undo: what the call returned. */
  result?: Json;
  /** For a run: the preview that was judged. */
  preview?: Json;
  /** For a run or an undo: which of its attempts this is, counting from 1. */
  attempt?: number;
  /** For a back end that `settles`: change nothing, but find out whether any attempt up to this one committed, and see that none still can. */
  fence?: true;
  /** The OAuth token to send, of an account or of the API's own client. */
  bearer?: string;
  /** With an account's token: a key that is the same for as long as that account stays connected. */
  account?: string;
  context: ToolContext;
  /** Has the door run `tidy` when the exchange is over, however it ends. */
  afterwards: (tidy: () => unknown) => void;
  /** What the action's templates and parameters can name. */
  scope: Scope;
  timeoutMs: number;
  /** For the back end to pass on, when tracing is on. */
  traceparent?: string;
  /** When the context's signal aborts, in milliseconds. */
  deadline: number;
}

/** A back end's `open` does all the waiting, and sends nothing. It gives the way to send, or why there is none, and throws if the call's values make no request. */
export type Opened = Line | Outcome;

export interface Line {
  kind: 'open';
  /** Sends one request, with no wait before it. A client that may still have to connect shows it the `pass`. */
  send(pass: Pass): Promise<Outcome | Again>;
}

/** The answer calls for another request, as a redirect does. That one goes through the door too. */
export interface Again {
  kind: 'again';
  open(): Promise<Opened>;
  /** Set when the other side has started work, so that stopping now leaves the outcome unknown. */
  begun?: true;
}

export type ActionOf<Kind extends Action['kind']> = Extract<Action, { kind: Kind }>;

/** For an action whose request could not be built from the call, and so was never sent. */
export function unsendable(error: unknown): Outcome {
  const note = 'The arguments could not be put into a request for the tool.';
  const detail = error instanceof Error ? error.message : String(error);
  return { kind: 'failed', code: 'tool_error', unsent: true, note, detail };
}

/** Nothing could be sent, or what was sent certainly did nothing. */
export function unavailable(detail: string, more?: Partial<Fault>): Extract<Outcome, { kind: 'failed' }> {
  return { kind: 'failed', code: 'unavailable', detail, ...more };
}

export function timedOut(timeoutMs: number): Extract<Outcome, { kind: 'unknown' }> {
  const note = `The tool did not answer within its limit of ${timeoutMs / 1000} s.`;
  return { kind: 'unknown', code: 'timeout', outage: true, note, detail: note };
}

/** The time ran out on the way to the tool, so it certainly did nothing. */
export function notReached(timeoutMs: number): Extract<Outcome, { kind: 'failed' }> {
  return { ...timedOut(timeoutMs), kind: 'failed', unreached: true };
}

/** What a sandboxed program must not see, even inside a folder that it may read. */
export function hiddenFiles({ manifest, baseDir, privatePaths }: Policy): string[] {
  return [
    ...privatePaths,
    ...Object.values(manifest.secrets).flatMap(({ file }) => (file ? resolve(baseDir, file) : [])),
  ];
}
