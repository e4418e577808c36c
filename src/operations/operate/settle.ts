import { callError } from '../../policy/call/refusals.js';
import { moveCall, untilFresh, type CallRow } from '../../store/calls/calls.js';
import { endCall, rolledBack } from '../../store/calls/end-call.js';
import { summaryOf } from '../../masking/summary.js';
import type { Tx } from '../../store/store.js';
import type { Parsed } from '../../api/index.js';
import { tooLate, visibleCall } from '../calls/calls.js';
import { masked } from '../../config/known-secrets.js';
import { phaseOf } from '../../store/calls/phase.js';
import type { Gate, Handlers } from '../gate.js';
import { viewOf } from '../calls/view.js';
import { auditCall } from '../../store/audit/events.js';

function settle(
  gate: Gate,
  tx: Tx,
  call: CallRow,
  { outcome, result = null, comment }: Parsed<'settle'>,
  actor: string,
): Promise<CallRow> {
  const data = { outcome, comment: comment ? summaryOf(comment) : undefined };
  const phase = phaseOf(call).is;
  // Kept for the undo to read. It has passed no result policy, so the agent does not get it.
  const supplied = {
    result: { value: masked(gate, result), trust: 'blocked' as const, flags: [] },
    undoResult: gate.store.keyring.seal(JSON.stringify(result), `${call.id} undo result`),
  };
  if (phase === 'in_doubt') {
    const error =
      outcome === 'failed'
        ? callError('not_executed', 'An operator found that the call had no effect.')
        : undefined;
    const changes = { error, ...(error ? { result: undefined } : supplied) };
    return endCall(tx, call, { state: outcome, changes, actor, event: 'settled', data });
  }
  if (
    call.error?.code === 'invalid_result' &&
    call.state === 'succeeded' &&
    phase === 'ended' &&
    outcome === 'succeeded' &&
    result !== null
  ) {
    // The effect is certain, and its answer was lost or of no use to the undo.
    auditCall(tx, call, 'result_supplied', data, { actor });
    return moveCall(tx, call, supplied);
  }
  if (phase !== 'undo_in_doubt') throw tooLate(call, 'there is nothing in doubt to settle');
  if (outcome === 'succeeded')
    return endCall(tx, call, { ...rolledBack(call), actor, event: 'undo_settled', data });
  auditCall(tx, call, 'undo_settled', data, { actor });
  return moveCall(tx, call, { undoState: 'failed' });
}

export const settleHandlers: Handlers<'settle'> = {
  settle: (finding, context) =>
    untilFresh(async () => {
      const call = await visibleCall(context, finding.id);
      const { gate, actor } = context;
      return viewOf(
        await gate.store.transact((tx) => settle(gate, tx, call, finding, actor.name)),
        'operator',
      );
    }),
};
