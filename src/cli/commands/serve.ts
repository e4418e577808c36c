import type { Command } from 'commander';
import { settingsFromEnv } from '../../config/settings.js';
import { command, configOption, count, port, type JsonFlag } from '../command.js';
import { runUntilSignal } from '../lifetime.js';
import { print } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'serve',
    "Run the gateway, from DATABASE_URL, TOOLGATE_SECRET, TOOLGATE_ADMIN_TOKEN and Temporal's variables.",
    'serve --port 8080 --worker',
  )
    .addOption(configOption())
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--port <n>', 'the port; 0 picks a free one', port, 8080)
    .option('--worker', 'run a worker in the same process, which makes each call faster')
    .option('--max-requests <n>', 'requests in progress past which the gateway answers 503', count, 2000)
    .action(
      async (
        flags: JsonFlag & {
          config: string;
          host: string;
          port: number;
          worker?: boolean;
          maxRequests: number;
        },
      ) => {
        const settings = settingsFromEnv(flags.config);
        const { startToolgate } = await import('../../runtime/start.js');
        const gateway = { host: flags.host, port: flags.port, maxRequests: flags.maxRequests };
        await runUntilSignal(
          () => startToolgate(settings, { worker: flags.worker, gateway }),
          ({ url }) =>
            print(flags, { url, worker: Boolean(flags.worker) }, () => `The gateway is ready at ${url}.`),
        );
      },
    );
}
