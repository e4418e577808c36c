import { channel } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Pass } from '../outbound/agent.js';
import { notReached, timedOut, unsendable, type Invocation, type Opened } from '../tools/invocation.js';
import { describeError, type Outcome } from '../tools/outcome.js';
import type { Checked } from './checked.js';

/** How long a look holds for a request that is still inside an HTTP client. */
const PASS_MS = 100;
/** Time for a back end to stop its work and say how it ended, after its deadline has passed. */
const WIND_DOWN_MS = 250;
const LOOK_AGAIN_MS = 250;

const pauses = channel('toolgate:pause');

/** A named place between two steps. A test that listens can keep the call there, by adding a promise to `until`. */
export async function pausePoint(
  point: 'checked' | 'claimed' | 'opened' | 'answered',
  { call, purpose }: Checked,
): Promise<void> {
  const until: Promise<unknown>[] = [];
  if (pauses.hasSubscribers) pauses.publish({ point, purpose, call, until });
  await Promise.all(until);
}

export interface Terms extends Pick<Invocation, 'deadline' | 'timeoutMs' | 'fence'> {
  /** Absent only for what changes nothing: a fact, a preview or a `reconcile` hook. */
  checked?: Checked;
}

/**
 * The one way out. It lets `open` do its waiting, looks at the ledger and the clock, and only then sends; and so again
 * for each request that follows. It never throws, and returns soon after the deadline even if the back end ignores that.
 */
export function throughDoor(
  { checked, deadline, timeoutMs, fence }: Terms,
  open: (signal: AbortSignal, afterwards: Invocation['afterwards']) => Promise<Opened>,
): Promise<Outcome> {
  const controller = new AbortController();
  const { signal } = controller;
  const tidying: (() => unknown)[] = [];
  const tidyUp = (): Promise<unknown> =>
    Promise.allSettled(tidying.splice(0).map(async (tidy) => await tidy()));
  // By the clock too: a worker that was frozen must not send under a claim that has lapsed.
  const late = (): boolean => signal.aborted || Date.now() >= deadline;
  let [sending, begun, lookedAt] = [false, false, 0];
  let refusal: Outcome | undefined;

  const pass: Pass = {
    use() {
      const fresh = Date.now() - lookedAt <= PASS_MS && !late();
      [sending, lookedAt] = [sending || fresh, 0];
      return fresh;
    },
    defer: () => void (sending = false),
    async renew() {
      sending = false;
      if (checked) await pausePoint('opened', checked);
      let found = await checked?.look(fence);
      // To stop work that has begun leaves it in doubt, so a ledger that cannot be read is waited for.
      while (begun && found && !found.stopped && !late())
        found = await sleep(LOOK_AGAIN_MS).then(() => checked?.look(fence));
      refusal = found ?? (late() ? notReached(timeoutMs) : undefined);
      if (refusal) throw new Error('the door is shut');
      [sending, lookedAt] = [true, Date.now()];
    },
  };

  const walk = async (): Promise<Outcome> => {
    let line = late() ? notReached(timeoutMs) : await open(signal, (tidy) => void tidying.unshift(tidy));
    while (line.kind === 'open') {
      await pass.renew();
      const answer = await line.send(pass);
      if (answer.kind !== 'again') return answer;
      [sending, begun] = [false, begun || answer.begun === true];
      line = await answer.open();
    }
    return line;
  };

  /** Only the door knows whether anything left, so it has the last word on that. */
  const judged = (said: Outcome): Outcome => {
    const outcome = refusal ?? (said.kind === 'unknown' && signal.aborted ? timedOut(timeoutMs) : said);
    if (outcome.kind === 'done' || outcome.kind === 'unreadable' || sending) return outcome;
    if (begun) return { ...outcome, kind: 'unknown' };
    return outcome.kind === 'unknown' && signal.aborted
      ? notReached(timeoutMs)
      : { ...outcome, kind: 'failed' };
  };

  return new Promise((resolve) => {
    let timer = setTimeout(() => {
      controller.abort();
      timer = setTimeout(() => (resolve(judged(timedOut(timeoutMs))), void tidyUp()), WIND_DOWN_MS);
    }, deadline - Date.now());
    void walk()
      .catch((error: unknown): Outcome =>
        sending || signal.aborted
          ? { kind: 'unknown', code: 'tool_error', detail: describeError(error) }
          : unsendable(error),
      )
      .then(async (said) => {
        const outcome = judged(said);
        clearTimeout(timer);
        await tidyUp();
        resolve(outcome);
      });
  });
}
