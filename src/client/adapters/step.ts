import { setTimeout as sleep } from 'node:timers/promises';
import { callError, hashOf, parseDuration, textForModel, type Call } from '../../api/shared.js';
import { ToolgateError } from '../../api/error.js';
import type { Session } from '../session.js';

export interface AdapterOptions {
  /** With `false`, a call that needs approval holds the tool open and the framework never pauses. Default `true`. */
  pause?: boolean;
  /** How long a tool is kept open for a decision, such as `30s`, before the model is told that it is still waiting. Default: until it is decided or lapses. */
  wait?: string;
  /** Told of each call that waits for approval or has a `connect` link, perhaps more than once. Keep its id to `session.wait()` for it or `session.cancel()` it. */
  onPending?: (call: Call) => void | Promise<void>;
}

/** One tool call in a framework's run. */
export interface Step {
  tool: string;
  args: unknown;
  /** Where in the run it stands: the same when the framework replays it, and different in any other turn. */
  place: unknown;
  /** The model's own words before the call. */
  reason?: string;
  signal?: AbortSignal;
}

export interface Answer {
  /** What to give the model. */
  text: string;
  isError: boolean;
  /** Absent when the arguments could not even be sent. */
  call?: Call;
}

const RETRY_DELAYS_MS = [250, 1000, 3000];

export function refusal(code: 'invalid_arguments' | 'unknown_tool', message: string): Answer {
  return { text: JSON.stringify({ status: 'denied', error: callError(code, message) }), isError: true };
}

function keyOf({ place, tool, args }: Step): string {
  return hashOf([place, tool, args]);
}

function answerOf(call: Call): Answer {
  return { text: textForModel(call), isError: call.error !== undefined, call };
}

/** Frameworks show a thrown message to the model, whose next try would be a new call with an effect of its own. */
function mayTakeEffect({ status, code, message, details }: ToolgateError): ToolgateError {
  return new ToolgateError(
    status,
    code,
    `${message} The call may still take effect, so do not repeat it.`,
    details,
  );
}

async function despiteOutage<T>(send: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await send();
    } catch (error) {
      if (!(error instanceof ToolgateError) || error.status < 500) throw error;
      const delay = RETRY_DELAYS_MS[attempt];
      if (delay === undefined) throw mayTakeEffect(error);
      await sleep(delay, undefined, { signal });
    }
  }
}

/** Carries a framework's steps to Toolgate. It keeps no state: a step's key finds its call from any process. */
export class Steps {
  constructor(
    private readonly session: Session,
    private readonly options: AdapterOptions,
  ) {
    if (options.wait !== undefined && parseDuration(options.wait) === undefined)
      throw new TypeError(`\`wait\` is \`${options.wait}\`; give a duration such as 30s or 5m`);
  }

  /** Starts the step's call, or finds the one that it started before. Returns once it has finished or waits for approval. */
  async start(step: Step): Promise<Answer> {
    const { tool, args, reason, signal } = step;
    try {
      const idempotencyKey = keyOf(step);
      const send = (): Promise<Call> => this.session.call(tool, args, { idempotencyKey, reason, signal });
      const call = await despiteOutage(send, signal);
      if (call.status === 'pending_approval' || call.connect) await this.options.onPending?.(call);
      return answerOf(call);
    } catch (error) {
      if (error instanceof ToolgateError && [400, 413].includes(error.status))
        return refusal('invalid_arguments', error.message);
      throw error;
    }
  }

  /** The id of the call that the step started, if it did. A dry run under its key conflicts with it, and runs nothing. */
  async find(step: Step): Promise<string | undefined> {
    try {
      const options = { idempotencyKey: keyOf(step), dryRun: true };
      await despiteOutage(() => this.session.call(step.tool, step.args, options), step.signal);
      return undefined;
    } catch (error) {
      if (error instanceof ToolgateError && typeof error.details?.call === 'string')
        return error.details.call;
      throw error;
    }
  }

  /** Waits for Toolgate's approver. Whatever resumed the framework has no say in the outcome. */
  async finish(started: Answer, signal?: AbortSignal): Promise<Answer> {
    const { call } = started;
    if (!call) return started;
    // With no `onPending`, only the model can pass a link on. Its next try is a new call, so this one must not run too.
    if (call.connect && !call.approval && !this.options.onPending) {
      const { service, url } = call.connect;
      const message = `The ${service} account is not connected. Give the user this link, and call again once it is: ${url}`;
      const now = await this.withdraw(call.id);
      if (now.status === 'cancelled')
        return answerOf({ ...now, error: callError('account_required', message) });
    }
    const wait = { timeout: this.options.wait, signal };
    try {
      return answerOf(await despiteOutage(() => this.session.wait(call, wait), signal));
    } catch (error) {
      // A call outlives its session's expiry.
      throw error instanceof ToolgateError && error.status < 500 ? mayTakeEffect(error) : error;
    }
  }

  /** Cancels a call that the framework was told to drop, so that no approver runs it behind the model's back. */
  async withdraw(id: string): Promise<Call> {
    return despiteOutage(() => this.session.cancel(id)).catch((error: unknown) => {
      if (error instanceof ToolgateError && error.status === 409) return this.session.get(id);
      throw error;
    });
  }

  /** True also once the decision is in, so that a replayed step pauses and resumes just as it did the first time. */
  pauses({ call }: Answer): boolean {
    return this.options.pause !== false && call?.approval?.requested_at !== undefined;
  }
}
