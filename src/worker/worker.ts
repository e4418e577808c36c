import type { NativeConnection } from '@temporalio/worker';
import { HeadStarts } from '../activities/head-start.js';
import type { Dependencies } from '../activities/dependencies.js';
import { createActivities } from '../activities/index.js';
import { judgeEarly } from '../activities/judge/admit.js';
import { Slots } from '../dispatch/slots.js';
import { Health } from '../activities/health.js';
import type { Workflows } from '../temporal/workflows.js';
import { Backends } from '../dispatch/backends.js';
import { refreshesKept } from '../oauth/access.js';
import { startDiscovery } from './discovery.js';
import { startNotifying } from './notices.js';
import { startPolling, type Polling } from './polling.js';
import { startSignalling } from './signals.js';
import { startReviving, startSweeping } from './sweep.js';
import { startCountingUsage } from './usage-stats.js';
import { watchLedger } from './watch-ledger.js';

export interface WorkerParts extends Pick<Dependencies, 'settings' | 'store' | 'policies' | 'log'> {
  workflows: Workflows;
  connection: NativeConnection;
  taskQueues: string[];
}

export interface RunningWorker {
  /** Rejects if the worker stops by itself. */
  done: Promise<void>;
  /** Takes no new work, and lets what is running finish. */
  stop(): Promise<void>;
}

/** Polls Temporal for as long as it can reach Postgres. While it cannot, it stands aside, so that its calls go to other workers. */
export async function startWorker({
  workflows,
  connection,
  taskQueues,
  ...parts
}: WorkerParts): Promise<RunningWorker> {
  const { settings, log } = parts;
  const deps: Dependencies = {
    ...parts,
    backends: new Backends(),
    slots: new Slots(),
    health: new Health(),
    headStarts: new HeadStarts(),
    env: settings.env ?? process.env,
  };
  const activities = createActivities(deps);
  workflows.onEagerStart = (id) =>
    deps.headStarts.begin(
      id,
      deps.health.run(0, () => judgeEarly(deps, id)),
    );
  const { namespace, dataConverter } = workflows.client.options;
  const discovery = await startDiscovery(deps, workflows);
  let fail: (error: unknown) => void;
  const done = new Promise<void>((_, reject) => (fail = reject));
  const poll = async (): Promise<Polling> => {
    const started = await startPolling({ connection, namespace, dataConverter, activities }, taskQueues);
    started.done.catch(fail);
    for (const taskQueue of taskQueues) workflows.hosted.add(taskQueue);
    return started;
  };
  let polling = Promise.resolve<Polling | undefined>(await poll());
  const stopPolling = async (): Promise<undefined> => {
    const running = await polling;
    workflows.hosted.clear();
    await running?.stop();
    return undefined;
  };

  let [sick, stopping] = [false, false];
  let onSick = (): void => undefined;
  const watching = new AbortController();
  void watchLedger(deps, watching.signal, (problem) => {
    if (problem !== undefined) {
      deps.health.standAside();
      onSick();
    }
    if (sick === (problem !== undefined) || stopping) return;
    sick = !sick;
    if (sick)
      log.error({ reason: problem }, 'this worker cannot use Postgres, and takes no calls until it can');
    else log.warn('this worker can use Postgres again');
    polling = sick
      ? stopPolling()
      : polling.then(poll).catch((error: Error) => {
          log.warn({ reason: error.message }, 'cannot poll Temporal again yet');
          sick = true;
          return undefined;
        });
  });
  const chores = [
    discovery,
    startSweeping(deps, workflows),
    startReviving(deps, workflows),
    startCountingUsage(deps),
    startNotifying(deps, workflows),
    startSignalling(deps, workflows),
  ];

  return {
    done,
    async stop() {
      stopping = true;
      const ledgerLost = new Promise<void>((resolve) => (onSick = resolve));
      const choresDone = Promise.all(chores.map((chore) => chore.stop()));
      await stopPolling();
      await Promise.race([Promise.all([choresDone, deps.health.idle()]).then(refreshesKept), ledgerLost]);
      deps.health.stopped = true;
      watching.abort();
      await deps.backends.close();
    },
  };
}
