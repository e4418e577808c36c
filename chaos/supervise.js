import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';

const RESTART_WITHIN_MS = 180_000;

/** Each Postgres back end is a process and a session of its own, so a signal to the first reaches no other. */
function childrenOf(parent) {
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/).map(Number))
    .flatMap(([pid, ppid]) => (ppid === parent ? [pid] : []));
}

function send(pid, signal) {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}

/**
 * Keeps one process running, as an orchestrator would, and offers the faults that it can be given.
 *
 * @param {() => Promise<{pid: number, exited: Promise<Error>, stop(): Promise<void>}>} start
 * @param {object} options
 * @param {boolean} [options.forks] Whether it has children, which must share its fate.
 * @param {(error: Error) => void} options.onCrash Told when it ends without having been killed.
 */
export async function supervise(start, { forks = false, onCrash }) {
  let current;
  let killed;
  let frozen = [];
  let stopped = false;

  function watch(server) {
    current = server;
    void server.exited.then((error) => {
      if (killed === server || stopped) return;
      onCrash(error);
      current = undefined;
      void restart().catch(() => undefined);
    });
  }

  // It cannot start while something that it needs is down too.
  function restart() {
    return (starting = (async () => {
      for (const deadline = Date.now() + RESTART_WITHIN_MS; !stopped; await sleep(500)) {
        try {
          return watch(await start());
        } catch (error) {
          if (Date.now() > deadline) throw error;
        }
      }
    })());
  }

  // Stopped first, so that it forks nothing while its children are listed.
  function halt() {
    if (!current) return [];
    send(current.pid, 'SIGSTOP');
    const children = forks ? childrenOf(current.pid) : [];
    children.forEach((pid) => send(pid, 'SIGSTOP'));
    return [...children, current.pid];
  }
  const thaw = () => frozen.splice(0).forEach((pid) => send(pid, 'SIGCONT'));

  let starting = start().then(watch);
  await starting;
  return {
    ready: () => starting,
    isUp: () => current !== undefined,
    /** Each fault takes effect before it returns, and returns the function that ends it. */
    kill() {
      if (!current) return () => starting;
      const server = (killed = current);
      halt().forEach((pid) => send(pid, 'SIGKILL'));
      current = undefined;
      return () => server.exited.then(restart);
    },
    freeze() {
      frozen = halt();
      return thaw;
    },
    async stop() {
      stopped = true;
      thaw();
      await starting.catch(() => undefined);
      await (current ?? killed)?.stop();
    },
  };
}
