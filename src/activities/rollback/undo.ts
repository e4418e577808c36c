import { isStoppable } from '../../policy/call/lifecycle.js';
import { callError } from '../../policy/call/refusals.js';
import { whyNotUndoable } from '../../policy/call/undoable.js';
import { LookupError } from '../../policy/decide/judge.js';
import { summaryOf } from '../../masking/summary.js';
import { markDelay, moveCall, type CallRow } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { endCall, rolledBack } from '../../store/calls/end-call.js';
import type { Rollback, RollbackStep } from '../../store/calls/rollbacks.js';
import { raiseAbout } from '../../store/notices/notices.js';
import { masked } from '../../config/known-secrets.js';
import { phaseOf } from '../../store/calls/phase.js';
import { problemOf, type Outcome } from '../../tools/outcome.js';
import type { Dependencies } from '../dependencies.js';
import { attempt, canSettle, LOST, mayResend, untilLost } from '../execute/attempt.js';
import { persistently } from '../execute/outcome.js';
import { openUndoInput } from '../execute/undo-input.js';
import { waitForUndoAccount } from '../judge/account.js';
import { waitOut } from '../wait.js';
import { findLaterChanges, noteRestored, type Finding } from './later-changes.js';
import { checkUndo } from './undo-definition.js';
import { auditCall } from '../../store/audit/events.js';

export type UndoProgress =
  | (Required<Pick<RollbackStep, 'outcome'>> & Pick<RollbackStep, 'reason' | 'needsForce'>)
  | { afterMs: number };

const WAIT = { afterMs: 1000 };
const FAILED = 'its undo failed; the call shows why, and another rollback will try again';
const CANNOT_LOOK =
  'it could not be checked for later changes; the call shows why, and another rollback will try again';
const IN_DOUBT = {
  outcome: 'failed',
  reason: 'nobody knows whether its undo took effect; check, then settle it',
} as const;

/** Undoes one call at most once, under the same kind of claim as its effect. */
export async function undo(
  deps: Dependencies,
  context: CallContext,
  { actor, force }: Rollback,
): Promise<UndoProgress> {
  const { call } = context;
  const phase = phaseOf(call).is;
  if (phase === 'sending' || phase === 'unanswered') return WAIT;
  if (call.state === 'rolled_back') return { outcome: 'undone' };
  // It was being tried when the rollback was planned, had no effect, and must not have one afterwards.
  if (isStoppable(call.state)) {
    const error = callError('cancelled', 'An operator rolled this call back before it had any effect.');
    await deps.store.transact((tx) => endCall(tx, call, { state: 'cancelled', changes: { error }, actor }));
  }
  if (call.state === 'failed' || !call.executedAt) return { outcome: 'skipped' };
  if (phase === 'undo_in_doubt') return IN_DOUBT;
  const reason = whyNotUndoable(call);
  if (reason !== undefined || !call.undo) return { outcome: 'not_undoable', reason };

  const again = phase === 'undoing';
  if (again && untilLost(deps, call) > 0) return WAIT;
  const unsent = async (detail: string, reason = detail): Promise<UndoProgress> => {
    const kind = again ? 'unknown' : 'failed';
    const ended = await record(deps, call, { kind, code: 'unavailable', detail }, actor);
    return again || 'afterMs' in ended ? ended : { ...ended, reason };
  };
  const checked = await checkUndo(deps, context);
  if (typeof checked === 'string') return unsent(checked);
  const account = await waitForUndoAccount(deps, context, checked.invocation);
  if (account) return 'why' in account ? unsent(account.why) : account;
  if (again && !mayResend(checked, LOST)) return unsent('an undo was claimed and never recorded an outcome');

  let finding: Finding = { untouched: [] };
  try {
    // A fence changes nothing.
    const looking = again && canSettle(checked) ? undefined : findLaterChanges(deps, checked, { again });
    // A forced undo looks too, so that earlier calls do not take it for a later change.
    finding = (await (force ? looking?.catch(() => undefined) : looking)) ?? finding;
  } catch (error) {
    if (!(error instanceof LookupError)) throw error;
    const { outageMs, timeoutMs } = checked.invocation.tool;
    const cause = `what its undo would overwrite cannot be read: ${error.subject}: ${error.message}`;
    const outage = error.outage && {
      ...error.outage,
      cause,
      limitMs: Math.min(again ? Infinity : timeoutMs, outageMs),
    };
    const waiting = outage && (await waitOut(deps, call, outage));
    return waiting ? { afterMs: waiting.afterMs ?? 0 } : unsent(cause, CANNOT_LOOK);
  }
  if (finding.left && !force) return again ? unsent(finding.left) : leave(deps, call, finding.left, actor);

  const made = await attempt(deps, checked, {
    again,
    actor,
    force: force || undefined,
    inputs: openUndoInput(deps, call),
  });
  if ('waiting' in made) return { afterMs: made.waiting.afterMs ?? 0 };
  const progress = await record(deps, made.checked.call, made.answer, actor);
  // Without the note, earlier calls on the record are left, which loses nothing. A late one could hide a change.
  const prompt = !again && !('code' in made.answer) && Date.now() < Number(made.checked.call.leaseUntil);
  if (prompt) await noteRestored(deps, checked, finding).catch(() => undefined);
  return progress;
}

/** The call stays as it is, and a forced rollback can still undo it. */
async function leave(
  { store }: Dependencies,
  call: CallRow,
  reason: string,
  actor: string,
): Promise<UndoProgress> {
  await store.transact(async (tx) => {
    // If another rollback has taken the call meanwhile, what was seen may be its undo.
    await markDelay(tx, { ...call, delay: undefined, fault: call.delay ? undefined : call.fault });
    auditCall(tx, call, 'undo_left', { reason }, { actor });
  });
  return { outcome: 'not_undoable', reason, needsForce: true };
}

/** What an undo says goes to the audit log, redacted, and never to the agent. */
function record(
  deps: Dependencies,
  claimed: CallRow,
  outcome: Outcome,
  actor: string,
): Promise<UndoProgress> {
  const { store } = deps;
  return persistently(deps, claimed, async (call) => {
    if (call.state === 'rolled_back') return { outcome: 'undone' };
    if (outcome.kind === 'done' || outcome.kind === 'unreadable') {
      const data = { output: outcome.kind === 'done' ? summaryOf(outcome.value, 500) : undefined };
      await store.transact((tx) => endCall(tx, call, { ...rolledBack(call), actor, data }));
      return { outcome: 'undone' };
    }
    const undoState = outcome.kind === 'failed' ? 'failed' : 'in_doubt';
    // The attempt that was given up for lost is this one, so what became of it is news.
    const givenUp = phaseOf(call).is === 'undo_in_doubt' && call.undo?.attempt === claimed.undo?.attempt;
    if (call.revision !== claimed.revision && call.undoState !== undoState && !givenUp) return WAIT;
    if (call.undoState !== undoState || call.delay) {
      await store.transact(async (tx) => {
        await moveCall(tx, call, { undoState, delay: undefined, fault: masked(deps, problemOf(outcome)) });
        auditCall(tx, call, `undo_${undoState}`, { code: outcome.code }, { actor });
        await raiseAbout(tx, call, 'undo_failed', `A call to ${call.tool} could not be undone.`);
      });
    }
    return undoState === 'failed' ? { outcome: 'failed', reason: FAILED } : IN_DOUBT;
  });
}
