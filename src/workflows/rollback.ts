import {
  continueAsNew,
  isCancellation,
  proxyActivities,
  proxyLocalActivities,
  sleep,
  workflowInfo,
} from '@temporalio/workflow';
import type { Foreseen, RollbackActivities, Ticket, UndoStep } from './messages.js';
import { HEARTBEAT_MS, LOCAL, MARGIN_MS, retry } from './steps.js';

const plan = proxyLocalActivities<RollbackActivities>(LOCAL);

/** Undoes one call, or all of a session and its children: newest first, each at most once. */
export async function rollback(ticket: Ticket): Promise<string> {
  for (let step = await plan.nextToUndo(ticket); step; step = await plan.nextToUndo(ticket)) {
    const { afterMs } = await undo(ticket, step);
    if (afterMs) await sleep(afterMs);
    if (workflowInfo().continueAsNewSuggested) await continueAsNew(ticket);
  }
  return plan.report(ticket);
}

/** For a rollback's plan. Only a worker can reach the records, and the gateway that is asked for the plan cannot. */
export function planRollback(ticket: Ticket, calls: string[]): Promise<Record<string, Foreseen>> {
  return plan.foresee(ticket, calls);
}

async function undo(
  ticket: Ticket,
  { call, tool, timeoutMs, taskQueue, outageMs }: UndoStep,
): Promise<{ afterMs?: number }> {
  const options = {
    taskQueue,
    startToCloseTimeout: timeoutMs + MARGIN_MS,
    scheduleToStartTimeout: outageMs && Math.max(outageMs, HEARTBEAT_MS),
    scheduleToCloseTimeout: outageMs && outageMs + timeoutMs + MARGIN_MS,
    heartbeatTimeout: HEARTBEAT_MS,
    retry,
    summary: `${tool} ${call}`,
  };
  try {
    return await proxyActivities<RollbackActivities>(options).undo(ticket, call);
  } catch (error) {
    if (isCancellation(error)) throw error;
    await plan.giveUpUndo(ticket, call);
    return {};
  }
}
