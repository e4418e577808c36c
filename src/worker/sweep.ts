import { waitInLine } from '../activities/wait.js';
import type { Dependencies } from '../activities/dependencies.js';
import { revokeEndedSecrets } from '../dispatch/credentials.js';
import { claimOverdueCalls, StaleCall, type CallRow } from '../store/calls/calls.js';
import { claimOverdueRollbacks } from '../store/calls/rollbacks.js';
import type { Workflows } from '../temporal/workflows.js';
import { repeat, type Repeating } from './repeat.js';

const EVERY_MS = 10_000;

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
