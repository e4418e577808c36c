import { Context } from '@temporalio/activity';
import { getCall, untilFresh } from '../store/calls.js';
import { loadCase, type Case } from '../store/case.js';
import { closeStep, finishRollback, getRollback, nextStep, stepsOf } from '../store/rollbacks.js';
import { traceStep } from '../telemetry/tracing.js';
import type { CallActivities, Next, RollbackActivities, Ticket } from '../workflows/messages.js';
import { admit, admitAndRead } from './admit.js';
import { checkAgain } from './check-again.js';
import { escalate, expire, withdraw } from './deadline.js';
import type { Dependencies } from './dependencies.js';
import { execute, read, type Progress } from './execute.js';
import { nextFor } from './next.js';
import { notifyActivities } from './notify.js';
import { checkTicket } from './ticket.js';
import { undo, undoDefinition } from './undo.js';
import { countVote } from './vote.js';

const BEAT_MS = 2000;

async function beating<T>(work: () => Promise<T>): Promise<T> {
  const context = Context.current();
  const timer = setInterval(() => context.heartbeat(), BEAT_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}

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

function rollbackActivities(deps: Dependencies): RollbackActivities {
  const { store, policies } = deps;
  return {
    async nextToUndo(ticket) {
      checkTicket(deps, ticket);
      const step = await nextStep(store, ticket.id);
      if (!step) return null;
      const call = await getCall(store, step.callId);
      const tool = call && (await undoDefinition(deps, call))?.tool;
      const taskQueue = tool?.taskQueue ?? Context.current().info.taskQueue;
      return {
        call: step.callId,
        tool: call?.tool ?? '',
        timeoutMs: tool?.timeoutMs ?? policies.current.manifest.defaults.timeout,
        taskQueue,
      };
    },

    undo: (ticket, callId) =>
      beating(() =>
        untilFresh(async () => {
          checkTicket(deps, ticket);
          // Only the step whose turn it is: the ticket is for this plan, not for any call that it is sent with.
          const [step, rollback] = await Promise.all([
            nextStep(store, ticket.id),
            getRollback(store, ticket.id),
          ]);
          if (!rollback || step?.callId !== callId) return { summary: 'already dealt with' };
          const found = await loadCase(store, callId);
          const progress = found
            ? await traceStep(store, 'undo', found.call, () => undo(deps, found, rollback.actor))
            : ({ outcome: 'not_undoable', reason: 'its record was pruned' } as const);
          if ('afterMs' in progress)
            return { summary: 'waiting for an attempt that is still at work', ...progress };
          await closeStep(store, ticket.id, { ...step, ...progress });
          return { summary: [progress.outcome, progress.reason].filter(Boolean).join(': ') };
        }),
      ),

    async report(ticket) {
      checkTicket(deps, ticket);
      const steps = await stepsOf(store, ticket.id);
      if (steps.every(({ outcome }) => outcome)) await store.transact((tx) => finishRollback(tx, ticket.id));
      const count = (wanted: string): number => steps.filter(({ outcome }) => outcome === wanted).length;
      return `${count('undone')} undone, ${count('failed')} failed, ${count('not_undoable')} not undoable`;
    },
  };
}

export function createActivities(deps: Dependencies): CallActivities & RollbackActivities {
  return { ...callActivities(deps), ...rollbackActivities(deps), ...notifyActivities(deps) };
}
