import { ToolgateError } from '../../api/error.js';
import { bindingOf, describeMoves, movesAmong } from '../../policy/call/binding.js';
import { summaryOf } from '../../masking/summary.js';
import { acceptMoves } from '../../store/calls/target-moves.js';
import { visibleCall } from '../calls/calls.js';
import type { Handlers } from '../gate.js';
import { auditCall } from '../../store/audit/events.js';

export const targetHandlers: Handlers<'acceptTarget'> = {
  async acceptTarget({ id, dry_run: dryRun, comment }, context) {
    const { store, policies } = context.gate;
    const call = await visibleCall(context, id);
    const tool =
      policies.current.tools.get(call.tool) ??
      (await policies.at(call.policyVersion ?? ''))?.tools.get(call.tool);
    const moves = movesAmong(await policies.changesTo(call, bindingOf(tool)));
    if (dryRun) return { moves, accepted: false };
    if (moves.length === 0)
      throw new ToolgateError(
        409,
        'wrong_state',
        "This call's targets have not moved, so there is nothing to accept.",
      );
    await store.transact((tx) => {
      const data = { moved: describeMoves(moves), comment: comment ? summaryOf(comment) : undefined };
      auditCall(tx, call, 'target_accepted', data, { actor: context.actor.name });
      return acceptMoves(tx, moves);
    });
    return { moves, accepted: true };
  },
};
