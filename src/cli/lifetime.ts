import type { RunningToolgate } from '../runtime/start.js';

/** Runs a service until SIGINT or SIGTERM, and then drains it. A second signal ends the process at once. */
export async function runUntilSignal<T extends Pick<RunningToolgate, 'failed' | 'stop'>>(
  start: () => Promise<T>,
  ready: (running: T) => void | Promise<void>,
): Promise<void> {
  // Listening from before the start, so that a signal during it still leaves no child behind.
  const signalled = new Promise<void>((resolve) => {
    let firstAt: number | undefined;
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
      process.on(signal, () => {
        // npm and npx pass a terminal's Ctrl-C on, so one press arrives twice.
        if (Date.now() - (firstAt ??= Date.now()) > 1000) process.exit(1);
        resolve();
      });
    }
  });
  const running = await start();
  try {
    await ready(running);
    await Promise.race([signalled, running.failed]);
  } finally {
    await running.stop();
  }
}
