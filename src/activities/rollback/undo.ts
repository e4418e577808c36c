import { isStoppable } from '../../policy/call/lifecycle.js';
import { callError } from '../../policy/call/refusals.js';
import { whyNotUndoable } from '../../policy/call/undoable.js';
import { summaryOf } from '../../store/audit/redaction.js';
import { moveCall, type CallRow, type UndoState } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { about, endCall } from '../../store/calls/end-call.js';
import type { RollbackStep } from '../../store/calls/rollbacks.js';
import { raise } from '../../store/notices/notices.js';
import type { Outcome } from '../../tools/outcome.js';
import type { Dependencies } from '../dependencies.js';
import { leaseFor, untilLost } from '../execute/claim.js';
import { invocationOf } from '../execute/definition.js';
import { invoke, problemOf, requestFor } from '../execute/invoke.js';
import { pause, persistently } from '../execute/record-outcome.js';
import { afterDoubt, LOST, mayResend, refusalLimit } from '../execute/resend.js';
import { openUndoInput } from '../execute/undo-input.js';
import { waitForUndoAccount } from '../connect/undo-wait.js';
import { undoDefinition } from './undo-definition.js';

export type UndoProgress =
  (Required<Pick<RollbackStep, 'outcome'>> & Pick<RollbackStep, 'reason'>) | { afterMs: number };

const WAIT = { afterMs: 1000 };
const IN_DOUBT = {
  outcome: 'failed',
  reason: 'nobody knows whether its undo took effect; check, then settle it',
} as const;

/** Undoes one call at most once, under the same kind of claim as its effect. */
export async function undo(deps: Dependencies, context: CallContext, actor: string): Promise<UndoProgress> {
  const { call } = context;
  if (call.state === 'executing') return WAIT;
  if (call.state === 'rolled_back') return { outcome: 'undone' };
  // It was being tried when the rollback was planned, had no effect, and must not have one afterwards.
  if (isStoppable(call.state)) {
    const error = callError('cancelled', 'An operator rolled this call back before it had any effect.');
    await deps.store.transact((tx) => endCall(tx, call, { state: 'cancelled', changes: { error }, actor }));
  }
  if (call.state === 'failed' || !call.executedAt) return { outcome: 'skipped' };
  if (call.undoState === 'in_doubt') return IN_DOUBT;
  const reason = whyNotUndoable(call);
  if (reason !== undefined || !call.undo) return { outcome: 'not_undoable', reason };

  const resending = call.undoState === 'running';
  if (resending && untilLost(deps, call) > 0) return WAIT;
  const defined = await undoDefinition(deps, call);
  const action = typeof defined === 'string' ? undefined : defined.tool.undo;
  const account =
    typeof defined === 'object' &&
    action &&
    (await waitForUndoAccount(deps, context, defined.policy, action));
  if (account && 'afterMs' in account) return account;
  if (typeof defined === 'string' || !action || account) {
    const detail = account ? account.why : (defined as string);
    const ended = await record(
      deps,
      call,
      { kind: resending ? 'unknown' : 'failed', code: 'unavailable', detail },
      actor,
    );
    return resending || 'afterMs' in ended ? ended : { ...ended, reason: detail };
  }
  const { tool } = defined;
  if (resending && !mayResend(tool.undoIsIdempotent, action, LOST, call.undo.attempt))
    return record(
      deps,
      call,
      { ...LOST, detail: 'an undo was claimed and never recorded an outcome' },
      actor,
    );

  const input = openUndoInput(deps, call);
  const { deadline, leaseUntil } = leaseFor(tool);
  const attempt = call.undo.attempt + 1;
  const claim = { undo: { ...call.undo, attempt }, undoState: 'running', leaseUntil } as const;
  const claimed = await deps.store.transact((tx) => {
    tx.audit({ ...about(call), event: 'undo_claimed', actor, data: { attempt, target: tool.targets.undo } });
    return moveCall(tx, call, claim);
  });
  const fence = (resending && action.kind === 'sql') || undefined;
  const request = { ...requestFor(tool, 'undo', action), ...input, deadline, attempt, fence };
  const sent = await invoke(deps, invocationOf(context, defined), request);
  const outcome = resending ? afterDoubt(sent) : sent;
  if (outcome.kind === 'done' || outcome.kind === 'unreadable') return record(deps, claimed, outcome, actor);

  // A failed undo loses nothing, since another rollback tries it again. So it waits no longer than an unapproved call.
  const [limitMs, undoState] =
    outcome.kind === 'failed'
      ? ([refusalLimit(outcome, tool, false), 'recorded'] as const)
      : ([
          mayResend(tool.undoIsIdempotent, action, outcome, attempt) ? tool.outageMs : 0,
          'running',
        ] as const);
  const outage = { cause: `its undo: ${problemOf(outcome)}`, retryAfterMs: outcome.retryAfterMs, limitMs };
  const retryAt = new Date(Date.now() + (outcome.retryAfterMs ?? 0));
  const waiting = await pause(deps, claimed, outage, { undoState, leaseUntil: retryAt });
  return waiting ? { afterMs: waiting.afterMs ?? 0 } : record(deps, claimed, outcome, actor);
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
      await store.transact((tx) =>
        endCall(tx, call, {
          state: 'rolled_back',
          changes: { undoState: 'done', fault: undefined, finishedAt: call.finishedAt },
          actor,
          data,
        }),
      );
      return { outcome: 'undone' };
    }
    const undoState: UndoState = outcome.kind === 'failed' ? 'failed' : 'in_doubt';
    // The attempt that was given up for lost is this one, so what became of it is news.
    const givenUp = call.undoState === 'in_doubt' && call.undo?.attempt === claimed.undo?.attempt;
    if (call.revision !== claimed.revision && call.undoState !== undoState && !givenUp) return WAIT;
    if (call.undoState !== undoState) {
      await store.transact(async (tx) => {
        await moveCall(tx, call, { undoState, delay: undefined, fault: problemOf(outcome) });
        tx.audit({ ...about(call), event: `undo_${undoState}`, actor, data: { code: outcome.code } });
        await raise(tx, {
          kind: 'undo_failed',
          message: `A call to ${call.tool} could not be undone.`,
          ...about(call),
        });
      });
    }
    return undoState === 'failed'
      ? {
          outcome: 'failed',
          reason: 'its undo failed; the call shows why, and another rollback will try again',
        }
      : IN_DOUBT;
  });
}
