import { fileURLToPath } from 'node:url';
import { Worker, type WorkerOptions } from '@temporalio/worker';
import { WORKER_STEPS } from '../dispatch/slots.js';

const BUNDLE = fileURLToPath(new URL('../../dist/workflow-bundle.js', import.meta.url));

/**
 * The SDK stops workflow code that has run for 5 s by the clock. A process that was frozen for that long looks the
 * same, and stopping it there can abort Node. The watchdog also starts a thread for each call into a workflow, which is
 * half of a workflow's cost. Ours have no loop without an await, so nothing is lost without it.
 */
class UnwatchedWorker extends Worker {
  protected static override createWorkflowCreator(
    ...[bundle, options, logger]: Parameters<typeof Worker.createWorkflowCreator>
  ): ReturnType<typeof Worker.createWorkflowCreator> {
    // It goes to `node:vm` as `timeout`, and no option of the SDK leaves that out.
    const isolateExecutionTimeoutMs = undefined as unknown as number;
    return super.createWorkflowCreator(bundle, { ...options, isolateExecutionTimeoutMs }, logger);
  }
}

export interface Polling {
  /** Rejects if a worker stops by itself. */
  done: Promise<unknown>;
  /** Takes no new task, and resolves once those in hand are answered. */
  stop(): Promise<void>;
}

/** Starts one Temporal worker for each queue. */
export async function startPolling(
  options: Pick<WorkerOptions, 'connection' | 'namespace' | 'dataConverter' | 'activities'>,
  taskQueues: string[],
): Promise<Polling> {
  const workers: Worker[] = [];
  const running: Promise<void>[] = [];
  const stop = async (): Promise<void> => {
    for (const worker of workers) if (worker.getState() === 'RUNNING') worker.shutdown();
    await Promise.allSettled(running);
  };
  try {
    for (const taskQueue of taskQueues) {
      const worker = await UnwatchedWorker.create({
        ...options,
        taskQueue,
        workflowBundle: { codePath: BUNDLE },
        // A waiting call that falls out of the cache costs nothing until its signal replays a dozen events.
        maxCachedWorkflows: 600,
        maxConcurrentWorkflowTaskExecutions: WORKER_STEPS,
        maxConcurrentLocalActivityExecutions: WORKER_STEPS,
        maxConcurrentActivityTaskExecutions: WORKER_STEPS,
        // How long a signal waits for a worker that has died before another takes it.
        stickyQueueScheduleToStartTimeout: 3000,
        maxHeartbeatThrottleInterval: 2000,
      });
      workers.push(worker);
      running.push(worker.run());
    }
  } catch (error) {
    await stop();
    throw error;
  }
  return { done: Promise.all(running), stop };
}
