import { waitInLine } from '../activities/wait.js';
import type { Dependencies } from '../activities/dependencies.js';
import { revokeEndedSecrets } from '../dispatch/credentials.js';
import { claimOverdueCalls, restingCalls, StaleCall, type CallRow } from '../store/calls/calls.js';
import { claimOverdueRollbacks } from '../store/calls/rollbacks.js';
import type { Workflows } from '../temporal/workflows.js';
import { repeat, type Repeating } from './repeat.js';

const EVERY_MS = 10_000;
const REVIVE_EVERY_MS = 20_000;
const REVIVE_AT_ONCE = 20;

/**
 * Starts the workflow of any open call that is overdue, in case it has none: a gateway died before starting it,
 * or someone terminated it. Postgres is the record, so the new one carries on from there. A call that
 * stays overdue raises an alert.
 */
export function startSweeping(deps: Dependencies, workflows: Workflows): Repeating {
  const { store, policies, log } = deps;
  const restart = async (call: CallRow): Promise<void> => {
    await workflows.startCall(call);
    const cause =
      call.fault ?? `nothing has moved it; check that a worker polls the task queue ${call.taskQueue}`;
    await waitInLine(deps, call, cause, { afterMs: 0 });
  };
  // One call's trouble must not keep the rest waiting. A stale one has just been moved by its workflow, and all is well.
  const alone = (work: Promise<unknown>): Promise<unknown> =>
    work.catch(
      (error: Error) =>
        error instanceof StaleCall ||
        log.warn({ reason: error.message }, 'a part of the sweep failed and will be tried again'),
    );
  return repeat(deps, 'sweep', EVERY_MS, async () => {
    await Promise.all(
      [
        claimOverdueCalls(store).then((calls) => Promise.all(calls.map(restart).map(alone))),
        claimOverdueRollbacks(store).then((due) =>
          Promise.all(due.map((one) => alone(workflows.startRollback(one)))),
        ),
        revokeEndedSecrets(store, policies.current, log),
      ].map(alone),
    );
  });
}

/**
 * A call that waits for a person is not overdue until its deadline, so these are compared with the workflows that Temporal
 * lists. To start one that is running after all does nothing.
 */
export function startReviving(deps: Dependencies, workflows: Workflows): Repeating {
  let stopping = false;
  const repeating = repeat(deps, 'revival', REVIVE_EVERY_MS, async () => {
    const resting = await restingCalls(deps.store);
    if (resting.length === 0) return;
    const running = await workflows.runningCalls();
    const lost = resting.filter(({ workflowId }) => !running.has(workflowId));
    const failures: unknown[] = [];
    for (let at = 0; at < lost.length && !stopping; at += REVIVE_AT_ONCE) {
      const batch = lost.slice(at, at + REVIVE_AT_ONCE);
      const starts = await Promise.allSettled(batch.map((call) => workflows.startCall(call)));
      const failed = starts.flatMap((start): unknown[] =>
        start.status === 'rejected' ? [start.reason] : [],
      );
      failures.push(...failed);
      // Temporal is away, and each batch would take its time to find that out.
      if (failed.length === REVIVE_AT_ONCE) break;
    }
    if (failures.length > 0) throw failures[0];
  });
  return { stop: () => ((stopping = true), repeating.stop()) };
}
