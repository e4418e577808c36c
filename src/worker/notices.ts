import type { Dependencies } from '../activities/dependencies.js';
import { routeNotices, sumUpMutedAlerts } from '../store/notices/routing.js';
import { markDispatched, waitingNotices, type NoticeRow } from '../store/notices/notices.js';
import type { Workflows } from '../temporal/workflows.js';
import { repeat, type Repeating } from './repeat.js';

const EVERY_MS = 5000;
const BATCH = 200;

function startWorkflow(workflows: Workflows, { publicId, kind }: NoticeRow): Promise<void> {
  return workflows.start('notify', workflows.ticket(publicId, kind), {
    workflowId: publicId,
    // Even once it has finished: another worker, or this one after a crash, may try to start it again.
    workflowIdReusePolicy: 'REJECT_DUPLICATE',
    taskQueue: workflows.taskQueue,
    staticSummary: `Notify of \`${kind}\``,
  });
}

/** Gives each notice that some channel wants one workflow. Every step is safe to repeat, and every worker may take it. */
export function startNotifying(deps: Dependencies, workflows: Workflows): Repeating {
  const { store, policies, settings, log } = deps;
  if (policies.current.manifest.notifications.length > 0 && !settings.publicUrl)
    log.warn('notifications will carry no link until you set TOOLGATE_PUBLIC_URL');

  let stopped = false;
  const dispatching = repeat(deps, 'notices', EVERY_MS, async () => {
    await sumUpMutedAlerts(store, policies.current.manifest.notifications);
    while (!stopped) {
      const waiting = await waitingNotices(store, BATCH);
      if (waiting.length === 0) return;
      for (const notice of waiting.filter(({ channels }) => channels)) {
        await startWorkflow(workflows, notice);
        await markDispatched(store, notice);
      }
      if (waiting.some(({ channels }) => !channels))
        await routeNotices(store, policies.current.manifest.notifications, BATCH);
    }
  });
  return {
    stop() {
      stopped = true;
      return dispatching.stop();
    },
  };
}
