import {
  continueAsNew,
  proxyActivities,
  proxyLocalActivities,
  sleep,
  workflowInfo,
} from '@temporalio/workflow';
import type { RollbackActivities, Ticket, UndoStep } from './messages.js';
import { HEARTBEAT_MS, MARGIN_MS, retry } from './steps.js';

const plan = proxyLocalActivities<RollbackActivities>({ startToCloseTimeout: MARGIN_MS, retry });

/** Undoes one call, or all of a session and its children: newest first, each at most once. */
export async function rollback(ticket: Ticket): Promise<string> {
  for (let step = await plan.nextToUndo(ticket); step; step = await plan.nextToUndo(ticket)) {
    const { afterMs } = await undo(ticket, step);
    if (afterMs) await sleep(afterMs);
    if (workflowInfo().continueAsNewSuggested) await continueAsNew(ticket);
  }
  return plan.report(ticket);
}

function undo(
  ticket: Ticket,
  { call, tool, timeoutMs, taskQueue }: UndoStep,
): ReturnType<RollbackActivities['undo']> {
  const options = {
    taskQueue,
    startToCloseTimeout: timeoutMs + MARGIN_MS,
    heartbeatTimeout: HEARTBEAT_MS,
    retry,
    summary: `${tool} ${call}`,
  };
  return proxyActivities<RollbackActivities>(options).undo(ticket, call);
}
