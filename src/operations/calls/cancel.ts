import { callError } from '../../policy/call/refusals.js';
import type { CallRow } from '../../store/calls/calls.js';
import { phaseOf } from '../../store/calls/phase.js';
import type { Handlers } from '../gate.js';
import { tooLate, visibleCall } from './calls.js';
import { stopCall } from './submit.js';
import { viewOf } from './view.js';

const unanswered = (call: CallRow): boolean => phaseOf(call).is === 'unanswered';

export const cancelHandlers: Handlers<'cancelCall'> = {
  async cancelCall({ id }, context) {
    const { gate, actor } = context;
    const operates = actor.kind === 'operator' || actor.kind === 'admin';
    const who = operates ? 'An operator' : actor.kind === 'issuer' ? 'The application' : 'The agent';
    const error = callError('cancelled', `${who} withdrew this call.`);
    const call = await stopCall(gate, (await visibleCall(context, id)).id, {
      state: 'cancelled',
      changes: { error },
      actor: actor.name,
    });
    if (unanswered(call) && operates) {
      // An attempt went out and was never answered, so all that stopping can say is that nobody knows.
      const doubt = callError(
        'in_doubt',
        'An operator stopped this call. It is not known whether it took effect.',
      );
      const ending = { state: 'in_doubt', changes: { error: doubt }, actor: actor.name } as const;
      const stopped = await stopCall(gate, call.id, ending, unanswered);
      if (stopped.state === 'in_doubt') return viewOf(stopped, actor.kind);
      throw tooLate(stopped, 'it has just moved on; look at it again');
    }
    if (call.state !== 'cancelled') throw tooLate(call, 'it can no longer be cancelled');
    return viewOf(call, actor.kind);
  },
};
