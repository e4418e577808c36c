import { setTimeout as sleep } from 'node:timers/promises';
import { forEachAtOnce } from '../measure/callers.js';

/** The driver's own view of Temporal. A call's workflow has the call's id. */
export class Workflows {
  constructor(client) {
    this.client = client;
  }

  /** One long poll, as each Temporal baseline makes for each call. Throws unless the workflow completes. */
  async closed(id) {
    await this.client.workflow.getHandle(id).result();
  }

  /** Resolves once the workflow has nothing left to do but wait, as it has by the time a person looks. */
  async parked(id) {
    while ((await this.client.workflow.getHandle(id).describe()).raw.pendingWorkflowTask) await sleep(10);
  }

  /** Milliseconds from the first start to the last close, by the server's own records. */
  async span(ids) {
    let [first, last] = [Infinity, 0];
    await forEachAtOnce(ids, 8, async (id) => {
      const handle = this.client.workflow.getHandle(id);
      let seen = await handle.describe();
      if (seen.status.name !== 'COMPLETED') seen = await handle.result().then(() => handle.describe());
      first = Math.min(first, seen.startTime.getTime());
      last = Math.max(last, seen.closeTime.getTime());
    });
    return last - first;
  }

  async terminateAll(taskQueue) {
    const query = `TaskQueue = '${taskQueue}' and ExecutionStatus = 'Running'`;
    const ids = [];
    for await (const { workflowId } of this.client.workflow.list({ query })) ids.push(workflowId);
    await forEachAtOnce(ids, 16, (id) =>
      this.client.workflow
        .getHandle(id)
        .terminate('the benchmark has ended')
        .catch((error) => {
          // The list lags, so it can name a workflow that has just closed.
          if (error.name !== 'WorkflowNotFoundError') throw error;
        }),
    );
  }
}
