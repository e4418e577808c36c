import type { Command } from 'commander';
import { settingsFromEnv } from '../../config/settings.js';
import { command, configOption, list, port, type JsonFlag } from '../command.js';
import { runUntilSignal } from '../lifetime.js';
import { print } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'worker',
    "Run a worker, from DATABASE_URL, TOOLGATE_SECRET and Temporal's variables.",
    'worker --config toolgate.yaml',
  )
    .addOption(configOption())
    .option(
      '--task-queue <names>',
      'serve these queues, which tools name in `task_queue`, and not the main one',
      list,
    )
    .option('--health-port <n>', 'serve /healthz, /readyz and /metrics on this port', port)
    .option('--health-host <address>', 'the address for those', '127.0.0.1')
    .action(
      async (
        flags: JsonFlag & { config: string; taskQueue?: string[]; healthPort?: number; healthHost: string },
      ) => {
        const settings = settingsFromEnv(flags.config);
        const { startToolgate } = await import('../../runtime/start.js');
        const gateway =
          flags.healthPort === undefined
            ? undefined
            : { host: flags.healthHost, port: flags.healthPort, probesOnly: true };
        await runUntilSignal(
          () => startToolgate(settings, { worker: flags.taskQueue ?? true, gateway }),
          ({ gate, url }) => {
            const queues = [...gate.workflows.hosted];
            print(
              flags,
              { task_queues: queues, health_url: url },
              () => `The worker is ready on ${queues.join(', ')}.`,
            );
          },
        );
      },
    );
}
