import { Context } from '@temporalio/activity';
import { getCall, untilFresh } from '../store/calls.js';
import { loadCase, type Case } from '../store/case.js';
import { traceStep } from '../telemetry/tracing.js';
import type { CallActivities, Next, RollbackActivities, Ticket } from '../workflows/messages.js';
import { admit, admitAndRead } from './admit.js';
import { checkAgain } from './check-again.js';
import { escalate, expire, withdraw } from './deadline.js';
import type { Dependencies } from './dependencies.js';
import { execute, read, type Progress } from './execute.js';
import { beating } from './heartbeat.js';
import { nextFor } from './next.js';
import { notifyActivities } from './notify.js';
import { rollbackActivities } from './rollback.js';
import { checkTicket } from './ticket.js';
import { countVote } from './vote.js';

function callActivities(deps: Dependencies): CallActivities {
  const step = (
    ticket: Ticket,
    take: (deps: Dependencies, found: Case) => Promise<Progress | undefined>,
  ): Promise<Next> => {
    checkTicket(deps, ticket);
    return untilFresh(async () => {
      const found = await loadCase(deps.store, ticket.id);
      const { activityType } = Context.current().info;
      const call = found && (await traceStep(deps.store, activityType, found.call, () => take(deps, found)));
      // If a worker died between a commit and its announcement, this is the repeat of that step.
      if (!found || call === found.call) deps.store.bus.announce(ticket.id);
      if (call) return nextFor(deps, call);
      const joined = await getCall(deps.store, ticket.id);
      return joined
        ? { step: 'done', status: 'joined', summary: `a retry of ${joined.id}` }
        : { step: 'done', status: 'cancelled', summary: 'the call is not on record' };
    });
  };
  return {
    admit: (ticket) => step(ticket, admit),
    admitAndRead: (ticket) => step(ticket, admitAndRead),
    countVote: (ticket, vote) => step(ticket, (_, found) => countVote(deps, found, vote)),
    escalate: (ticket) => step(ticket, escalate),
    expire: (ticket) => step(ticket, expire),
    withdraw: (ticket) => step(ticket, withdraw),
    lookAgain: (ticket) => step(ticket, (_, { call }) => Promise.resolve(call)),
    checkAgain: (ticket) => step(ticket, checkAgain),
    read: (ticket) => step(ticket, read),
    execute: (ticket) => beating(() => step(ticket, execute)),
  };
}

export function createActivities(deps: Dependencies): CallActivities & RollbackActivities {
  return { ...callActivities(deps), ...rollbackActivities(deps), ...notifyActivities(deps) };
}
