import { phaseOf } from '../store/calls/phase.js';
import type { CallActivities, Next, RollbackActivities, Ticket } from '../workflows/messages.js';
import { admit, checkAgain } from './judge/admit.js';
import { countVote } from './approve/count-vote.js';
import { escalate, expire, withdraw } from './approve/deadline.js';
import type { Dependencies } from './dependencies.js';
import { execute, read } from './execute/execute.js';
import { notifyActivities } from './notify.js';
import { rollbackActivities } from './rollback/rollback.js';
import { runStep, type Step } from './step.js';
import { checkAccount } from './judge/account.js';

const admitAndRead: Step = async (deps, context) => {
  const call = await admit(deps, context);
  // A repeat of this step may find a call that people have since approved, and its second check comes first.
  return call && phaseOf(call).is === 'cleared' && call.afterMs === undefined
    ? read(deps, { ...context, call })
    : call;
};

function callActivities(deps: Dependencies): CallActivities {
  const step = (ticket: Ticket, take: Step): Promise<Next> => runStep(deps, ticket, take);
  return {
    admit: (ticket) => step(ticket, admit),
    admitAndRead: (ticket) => step(ticket, admitAndRead),
    countVote: (ticket, vote) => step(ticket, (_, context) => countVote(deps, context, vote)),
    escalate: (ticket) => step(ticket, escalate),
    expire: (ticket) => step(ticket, expire),
    withdraw: (ticket) => step(ticket, withdraw),
    lookAgain: (ticket) => step(ticket, (_, { call }) => Promise.resolve(call)),
    checkAccount: (ticket) => step(ticket, checkAccount),
    checkAgain: (ticket) => step(ticket, checkAgain),
    read: (ticket) => step(ticket, read),
    execute: (ticket) => step(ticket, execute),
  };
}

export function createActivities(deps: Dependencies): CallActivities & RollbackActivities {
  return { ...callActivities(deps), ...rollbackActivities(deps), ...notifyActivities(deps) };
}
