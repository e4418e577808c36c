import { randomUUID } from 'node:crypto';
import type { Client } from '@temporalio/client';
import { finishedSignal } from '../policy/call/finished-signal.js';
import type { Watch } from '../store/calls/watches.js';

const DEADLINE_MS = 10_000;
const [INVALID_ARGUMENT, NOT_FOUND, PERMISSION_DENIED, UNAUTHENTICATED] = [3, 5, 7, 16];

const hasCode = (error: unknown, ...codes: number[]): boolean =>
  codes.some((code) => (Object(error) as { code?: unknown }).code === code);

/**
 * Whether Toolgate's connection reaches this very run. The run id cannot be guessed, so this also tells a workflow
 * from its namesake in another cluster. Throws when Temporal does not answer.
 */
export async function reachesRun(
  client: Client,
  { namespace, workflowId, runId }: { namespace: string; workflowId: string; runId: string },
): Promise<boolean> {
  try {
    await client.withDeadline(Date.now() + DEADLINE_MS, () =>
      client.workflowService.describeWorkflowExecution({ namespace, execution: { workflowId, runId } }),
    );
    return true;
  } catch (error) {
    if (hasCode(error, INVALID_ARGUMENT, NOT_FOUND, PERMISSION_DENIED, UNAUTHENTICATED)) return false;
    throw error;
  }
}

/** Signals whichever run is the latest, so that a reset one hears too. A workflow that has closed needs no news. */
export async function signalCaller(client: Client, { namespace, workflowId, knownAs }: Watch): Promise<void> {
  try {
    await client.withDeadline(Date.now() + DEADLINE_MS, () =>
      client.workflowService.signalWorkflowExecution({
        namespace,
        workflowExecution: { workflowId },
        signalName: finishedSignal(knownAs),
        identity: client.options.identity,
        requestId: randomUUID(),
      }),
    );
  } catch (error) {
    if (!hasCode(error, NOT_FOUND)) throw error;
  }
}
