import { callError } from '../../policy/call/refusals.js';
import { moveCall, untilFresh, type CallRow } from '../../store/calls/calls.js';
import { about, endCall } from '../../store/calls/end-call.js';
import { summaryOf } from '../../store/audit/redaction.js';
import type { Tx } from '../../store/store.js';
import type { Parsed } from '../../api/index.js';
import { tooLate, visibleCall } from '../calls/calls.js';
import type { Handlers } from '../gate.js';
import { viewOf } from '../calls/view.js';

function settle(
  tx: Tx,
  call: CallRow,
  { outcome, result = null, comment }: Parsed<'settle'>,
  actor: string,
): Promise<CallRow> {
  const data = { outcome, comment: comment && summaryOf(comment) };
  if (call.state === 'in_doubt') {
    const error =
      outcome === 'failed'
        ? callError('not_executed', 'An operator found that the call had no effect.')
        : undefined;
    // Kept for the undo to read. It has passed no result policy, so the agent does not get it.
    const changes = {
      error,
      result: error ? undefined : { value: result, trust: 'blocked' as const, flags: [] },
    };
    return endCall(tx, call, { state: outcome, changes, actor, event: 'settled', data });
  }
  if (
    call.error?.code === 'invalid_result' &&
    call.state === 'succeeded' &&
    call.undoState !== 'in_doubt' &&
    outcome === 'succeeded' &&
    result !== null
  ) {
    // The effect is certain, and its answer was lost or of no use to the undo.
    tx.audit({ ...about(call), event: 'result_supplied', actor, data });
    return moveCall(tx, call, {
      result: { value: result, trust: 'blocked', flags: [] },
      undoResult: undefined,
    });
  }
  if (call.undoState !== 'in_doubt') throw tooLate(call, 'there is nothing in doubt to settle');
  if (outcome === 'succeeded') {
    return endCall(tx, call, {
      state: 'rolled_back',
      changes: { undoState: 'done', finishedAt: call.finishedAt },
      actor,
      event: 'undo_settled',
      data,
    });
  }
  tx.audit({ ...about(call), event: 'undo_settled', actor, data });
  return moveCall(tx, call, { undoState: 'failed' });
}

export const settleHandlers: Handlers<'settle'> = {
  settle: (finding, context) =>
    untilFresh(async () => {
      const call = await visibleCall(context, finding.id);
      return viewOf(
        await context.gate.store.transact((tx) => settle(tx, call, finding, context.actor.name)),
        'operator',
      );
    }),
};
