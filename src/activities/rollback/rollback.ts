import { once } from 'node:events';
import { hashOf } from '../../policy/values/json.js';
import { Context } from '@temporalio/activity';
import { getCall } from '../../store/calls/calls.js';
import { loadCallContext } from '../../store/calls/context.js';
import { closeStep, finishRollback, getRollback, nextStep, stepsOf } from '../../store/calls/rollbacks.js';
import { raiseAbout } from '../../store/notices/notices.js';
import { traceStep } from '../../telemetry/tracing.js';
import type { Foreseen, RollbackActivities } from '../../workflows/messages.js';
import type { Dependencies } from '../dependencies.js';
import { checkTicket, supervised } from '../step.js';
import { checkUndo } from './undo-definition.js';
import { findLaterChanges } from './later-changes.js';
import { undo } from './undo.js';

/** A plan answers with what it has seen by then. */
const FORESEE_MS = 12_000;

export function rollbackActivities(deps: Dependencies): RollbackActivities {
  const { store, policies } = deps;
  return {
    async nextToUndo(ticket) {
      checkTicket(deps, ticket);
      const step = await nextStep(store, ticket.id);
      if (!step) return null;
      const context = await loadCallContext(store, step.callId);
      const checked = context && (await checkUndo(deps, context));
      const tool = typeof checked === 'object' ? checked.invocation.tool : undefined;
      const taskQueue = tool?.taskQueue ?? Context.current().info.taskQueue;
      return {
        call: step.callId,
        tool: context?.call.tool ?? '',
        timeoutMs: tool?.timeoutMs ?? 0,
        outageMs: tool?.outageMs ?? policies.current.manifest.defaults.outage_wait,
        taskQueue,
      };
    },

    undo(ticket, callId) {
      checkTicket(deps, ticket);
      return supervised(deps, callId, async () => {
        // Only the step whose turn it is: the ticket is for this plan, not for any call that it is sent with.
        const [step, rollback] = await Promise.all([
          nextStep(store, ticket.id),
          getRollback(store, ticket.id),
        ]);
        if (!rollback || step?.callId !== callId) return { summary: 'already dealt with' };
        const context = await loadCallContext(store, callId);
        const progress = context
          ? await traceStep(store, 'undo', context.call, () => undo(deps, context, rollback))
          : ({ outcome: 'not_undoable', reason: 'its record was pruned' } as const);
        if ('afterMs' in progress) return { summary: 'waiting to try again', ...progress };
        await closeStep(store, ticket.id, { ...step, ...progress });
        return { summary: [progress.outcome, progress.reason].filter(Boolean).join(': ') };
      });
    },

    async giveUpUndo(ticket, callId) {
      checkTicket(deps, ticket);
      const [step, call] = await Promise.all([nextStep(store, ticket.id), getCall(store, callId)]);
      if (step?.callId !== callId) return;
      const reason =
        "no worker saw its undo through in time; check that one polls its tool's task queue, and roll back again";
      await store.transact(async (tx) => {
        await closeStep(tx, ticket.id, { ...step, outcome: 'failed', reason });
        if (call) await raiseAbout(tx, call, 'undo_failed', `A call to ${call.tool} could not be undone.`);
      });
    },

    async foresee(ticket, calls) {
      checkTicket(deps, ticket);
      const foreseen: Record<string, Foreseen> = {};
      const over = AbortSignal.timeout(FORESEE_MS);
      const lookAhead = async (): Promise<void> => {
        const undone = new Set<string>();
        // The ticket is for this plan, not for any calls that it is sent with.
        for (const id of ticket.id.endsWith(hashOf(calls)) ? calls : []) {
          const context = over.aborted ? undefined : await loadCallContext(store, id);
          const checked = context && (await checkUndo(deps, context));
          if (typeof checked === 'string') foreseen[id] = { reason: checked };
          if (typeof checked !== 'object') continue;
          const finding = await findLaterChanges(deps, checked, { undone }).catch(() => undefined);
          if (finding) foreseen[id] = finding.left ? { reason: finding.left, needsForce: true } : {};
          if (!finding?.left) undone.add(id);
        }
      };
      await Promise.race([lookAhead(), once(over, 'abort')]);
      return { ...foreseen };
    },

    async report(ticket) {
      checkTicket(deps, ticket);
      const steps = await stepsOf(store, ticket.id);
      if (steps.every(({ outcome }) => outcome)) await store.transact((tx) => finishRollback(tx, ticket.id));
      const count = (wanted: string): number => steps.filter(({ outcome }) => outcome === wanted).length;
      return `${count('undone')} undone, ${count('failed')} failed, ${count('not_undoable')} not undoable`;
    },
  };
}
