// The attempt machine, for effects and undos alike: claim, send, and then either wait for another attempt or say how it ended.
import type { Checked } from '../../dispatch/checked.js';
import { send, type Answer, type Inputs } from '../../dispatch/dispatch.js';
import { pausePoint } from '../../dispatch/door.js';
import { traitsOf } from '../../policy/actions/traits.js';
import { moveCall, OVERDUE_MS, type CallRow, type Changes } from '../../store/calls/calls.js';
import { phaseOf } from '../../store/calls/phase.js';
import type { Tx } from '../../store/store.js';
import { problemOf, type Fault } from '../../tools/outcome.js';
import type { Dependencies } from '../dependencies.js';
import { isApproved, waitOut, type Outage, type Progress } from '../wait.js';
import { persistently } from './outcome.js';
import { auditCall } from '../../store/audit/events.js';

/** After its deadline, an attempt has this long to record its outcome before another may speak for it. */
const GRACE_MS = 2000;
/** After the ledger has been away, a worker that holds an outcome gets this long to record it. */
const RECOVERY_MS = 5000;
/** For an answer that is an error and no sign of an outage, which is likely to be the same each time. */
const MAX_ATTEMPTS = 3;

export const LOST = {
  kind: 'unknown',
  code: 'unavailable',
  outage: true,
  note: 'The worker stopped while the tool was running.',
  detail: 'an attempt was claimed and never recorded an outcome',
} satisfies Answer;

/** Takes a claim back when no attempt had an effect. A call is then judged and previewed again before its next. */
export const UNCLAIMED: Record<Checked['purpose'], Changes> = {
  run: { state: 'ready', checkedAt: undefined, executedAt: undefined, undoState: undefined },
  undo: { undoState: 'recorded' },
};

const attemptsOf = ({ purpose, call }: Checked): number =>
  purpose === 'run' ? call.attempt : (call.undo?.attempt ?? 0);

/** Whether the back end's own record can say what became of an attempt, and see that it goes no further. */
export function canSettle({ purpose, invocation }: Checked): boolean {
  return traitsOf(invocation.tool[purpose]).settles === true;
}

/** Whether another attempt may follow one whose outcome is unknown. */
export function mayResend(checked: Checked, { outage }: Fault): boolean {
  const { idempotent, undoIsIdempotent } = checked.invocation.tool;
  const repeatable = checked.purpose === 'run' ? idempotent : undoIsIdempotent;
  return canSettle(checked) || (repeatable && (outage === true || attemptsOf(checked) < MAX_ATTEMPTS));
}

/** How long it is until an attempt that has recorded no outcome may be given up for lost. */
export function untilLost({ health }: Dependencies, { leaseUntil }: CallRow): number {
  return Math.max(leaseUntil?.getTime() ?? 0, health.failedAt + RECOVERY_MS) - Date.now();
}

/** The wait after a request that certainly did nothing. Its limit is zero unless waiting may help. */
export function waitAfter({ purpose, call, invocation }: Checked, fault: Fault): Outage {
  const { outageMs, timeoutMs } = invocation.tool;
  const { outage, throttled, retryAfterMs, neverRan, stopped } = fault;
  // A failed undo loses nothing, since another rollback tries it again. So it waits no longer than an unapproved call.
  const approved = purpose === 'run' && isApproved(call);
  // A tool that ran out of time may have met a lock, or may be too slow every time.
  const slow = fault.code === 'timeout' && !fault.unreached;
  const limitMs = (): number => {
    // What the door stopped is not at fault. It is judged again, and that says how it ends.
    if (stopped) return Infinity;
    // Without a time to come back, trying again only adds to the load that was refused.
    if (!outage || (throttled && retryAfterMs === undefined)) return 0;
    if (slow) return approved ? Math.min(2 * timeoutMs, outageMs) : 0;
    if (approved || neverRan) return outageMs;
    return retryAfterMs === undefined ? 0 : Math.min(timeoutMs, outageMs);
  };
  const cause = `${purpose === 'undo' ? 'its undo: ' : ''}${problemOf({ ...fault, kind: 'failed' })}`;
  return { cause, retryAfterMs, slow, limitMs: limitMs() };
}

/**
 * Like `waitOut`, for a worker that knows how its attempt ended: that must not be lost to a blip in the ledger. Undefined
 * when there is no waiting, because the time is up or the attempt was given up for lost; what it knows is then recorded.
 */
export function pause(
  deps: Dependencies,
  call: CallRow,
  outage: Outage,
  changes: Changes,
): Promise<Progress | undefined> {
  return persistently(deps, call, async (latest) => {
    if (latest.revision === call.revision) return waitOut(deps, call, outage, changes);
    return phaseOf(latest).is.endsWith('in_doubt') ? undefined : latest;
  });
}

export interface Attempt {
  /** Set when an earlier attempt's outcome is unknown. */
  again?: boolean;
  inputs?: Inputs;
  /** For an undo: who asked for it, and whether it goes over later changes. */
  actor?: string;
  force?: true;
  /** What else commits with the claim. */
  alongside?: (tx: Tx) => Promise<Changes>;
}

/** Of any number of workers, one wins; the rest throw `StaleCall`. */
async function claim(
  tx: Tx,
  checked: Checked,
  deadline: number,
  { again, actor, force, alongside }: Attempt,
): Promise<CallRow> {
  const { call, purpose, invocation } = checked;
  const [attempt, leaseUntil] = [attemptsOf(checked) + 1, new Date(deadline + GRACE_MS)];
  const target = invocation.tool.targets[purpose];
  if (purpose === 'undo') {
    auditCall(tx, call, 'undo_claimed', { attempt, target, force }, { actor });
    return moveCall(tx, call, {
      undo: call.undo && { ...call.undo, attempt },
      undoState: 'running',
      leaseUntil,
    });
  }
  // It has had its turn. An outage goes on until an attempt gets through.
  const waits = again ? { outageAt: Date.now(), ...call.delay } : call.delay;
  const delay = waits && { ...waits, queuedAt: undefined, unanswered: again || undefined };
  const lease = { attempt, leaseUntil, dueAt: new Date(leaseUntil.getTime() + OVERDUE_MS), delay };
  const claimed = await moveCall(tx, call, { ...(await alongside?.(tx)), ...lease, state: 'executing' });
  auditCall(tx, call, 'claimed', { digest: call.digest, attempt, undo: claimed.undo?.via ?? null, target });
  return claimed;
}

/** Makes one attempt. Gives the call if it now waits for another, and otherwise the last word on it. */
export async function attempt(
  deps: Dependencies,
  unclaimed: Checked,
  how: Attempt,
): Promise<{ waiting: Progress } | { checked: Checked; answer: Answer }> {
  const { tool } = unclaimed.invocation;
  await pausePoint('checked', unclaimed);
  const deadline = Date.now() + tool.timeoutMs;
  // Claim before dispatch: a crash after this line must read as "may have run".
  const checked = unclaimed.claimed(await deps.store.transact((tx) => claim(tx, unclaimed, deadline, how)));
  // What can be settled is never sent again blindly. Its key is looked up and fenced, and then it starts afresh.
  const fence = (how.again && canSettle(checked)) || undefined;
  const sent = await send(deps, checked, { ...how.inputs, attempt: attemptsOf(checked), fence }, deadline);
  // After an attempt that may have worked, a failure says nothing about that attempt.
  const answer: Answer =
    how.again && sent.kind === 'failed' && !sent.neverRan ? { ...sent, kind: 'unknown' } : sent;
  if (answer.kind === 'done' || answer.kind === 'unreadable') return { checked, answer };

  const outage = waitAfter(checked, answer);
  const leaseUntil = new Date(Date.now() + (answer.retryAfterMs ?? 0));
  const waiting =
    answer.kind === 'failed'
      ? await pause(deps, checked.call, outage, UNCLAIMED[checked.purpose])
      : mayResend(checked, answer) &&
        (await pause(deps, checked.call, { ...outage, slow: false, limitMs: tool.outageMs }, { leaseUntil }));
  return waiting ? { waiting } : { checked, answer };
}
