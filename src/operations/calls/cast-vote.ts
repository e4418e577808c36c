import { mayVote, objectionTo } from '../../policy/decide/voting.js';
import {
  castBallot,
  closeBallot,
  getBallot,
  type Ballot,
  type BallotOutcome,
} from '../../store/calls/ballots.js';
import { getCall, type CallRow } from '../../store/calls/calls.js';
import { loadCallContext } from '../../store/calls/context.js';
import { newId } from '../../store/keyring.js';
import { auditCall } from '../../store/audit/events.js';
import { notFound, ToolgateError } from '../../api/error.js';
import type { Gate, Handlers } from '../gate.js';
import { briefedView } from './briefing/index.js';
import { atRest, awaitCall } from './submit.js';
import { voterOf } from './voter.js';

const COUNT_WAIT_MS = 30_000;
const STATUS = { conflict: 409, forbidden: 403, invalid: 400, bad_edit: 400 };

function refusal({ why, error }: Omit<Extract<BallotOutcome, { counted: false }>, 'counted'>): ToolgateError {
  const message =
    why === 'bad_edit' ? `The edit was refused, and the call is unchanged. ${error.message}` : error.message;
  return new ToolgateError(STATUS[why], error.code, message, error.details);
}

async function signal({ workflows, store }: Gate, call: CallRow, ballot: Ballot): Promise<void> {
  const { id, approver, verdict, digest, content } = ballot;
  const vote = {
    ballot: id,
    approver,
    digest,
    verdict: content.args === undefined ? verdict : ('edit' as const),
  };
  try {
    if (await workflows.vote(call, vote)) return;
    // It has closed, or it was lost. A call that is still open gets a new one.
    if ((await getCall(store, call.id))?.state === 'pending_approval')
      await workflows.startCall(call).then(() => workflows.vote(call, vote));
    store.bus.announce(call.id);
  } catch {
    // The signal may yet arrive, so the ballot is spoiled: a vote that was reported as failed must never count.
    const error = {
      code: 'unavailable',
      message: 'The workflow service could not be reached, so your vote was not counted. Try again.',
    };
    if (await store.transact((tx) => closeBallot(tx, ballot, { counted: false, why: 'conflict', error })))
      throw new ToolgateError(503, error.code, error.message);
  }
}

export const voteHandlers: Handlers<'decide'> = {
  async decide({ id, verdict, digest, args, comment, as, remember, wait }, { gate, actor, signal: gone }) {
    const { store } = gate;
    if (verdict === 'reject' && args !== undefined)
      throw new ToolgateError(400, 'invalid_request', '`args` goes with `approve` only.');
    if (remember && (verdict === 'reject' || args !== undefined))
      throw new ToolgateError(
        400,
        'invalid_request',
        '`remember` goes with `approve` only, and not with an edit: its bounds are those of the call as it was shown.',
      );
    const context = await loadCallContext(store, id);
    if (!context?.call.askedAt) throw notFound('call');
    const voter = {
      ...voterOf(actor, as, context),
      remember: remember || undefined,
      verdict,
      digest,
      at: Date.now(),
    };
    const objection = objectionTo(voter, context.call, context.session.principal);
    if (objection) {
      const [data, by] = [{ code: objection.error.code }, { actor: actor.name }];
      await store.transact((tx) => Promise.resolve(auditCall(tx, context.call, 'vote_refused', data, by)));
      throw refusal(objection);
    }

    const ballot: Ballot = {
      ...voter,
      id: newId('vote'),
      callId: id,
      keyId: actor.id.startsWith('key_') ? actor.id : '',
      content: { args, comment, principal: voter.principal, remember: voter.remember },
      castAt: new Date(voter.at),
    };
    await castBallot(store, ballot);
    const look = async (): Promise<BallotOutcome | undefined> => {
      // The call first: if this ballot is what moved it, the second read is then sure to show that.
      const call = (await getCall(store, id)) ?? context.call;
      const outcome = (await getBallot(store, ballot.id))?.outcome;
      if (outcome || call.state === 'pending_approval') return outcome;
      const lost = objectionTo(voter, call, context.session.principal);
      return lost && { counted: false, ...lost };
    };
    const outcome = await store.bus.waitFor(id, look, {
      ms: wait ?? COUNT_WAIT_MS,
      signal: gone,
      start: () => signal(gate, context.call, ballot),
    });
    if (outcome && !outcome.counted) throw refusal(outcome);
    const view = await briefedView(
      { gate, actor },
      await awaitCall(gate, id, atRest, { ms: outcome ? wait : 0, signal: gone }),
      actor.kind === 'approver' && mayVote(actor.groups, context.call.approval) ? 'approver' : 'principal',
    );
    return outcome
      ? view
      : {
          ...view,
          warnings: [...(view.warnings ?? []), 'Your vote is on record, and no worker has counted it yet.'],
        };
  },
};
