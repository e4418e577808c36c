import { resolve } from 'node:path';
import type { Command } from 'commander';
import type { RunningDev } from '../../runtime/dev.js';
import { command, configOption, port, type JsonFlag } from '../command.js';
import { leavePointer } from '../gateway.js';
import { runUntilSignal } from '../lifetime.js';
import { print, table } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'dev',
    'Run everything on this machine: Temporal and its UI, Postgres, a worker and the gateway.',
    'dev --config toolgate.yaml',
  )
    .addOption(configOption())
    .option('--data-dir <dir>', 'where state is kept', '.toolgate')
    .option('--port <n>', "the gateway's port; 0 picks free ports for everything", port, 8080)
    .action(async (flags: JsonFlag & { config: string; dataDir: string; port: number }) => {
      const { readSource } = await import('../../config/load.js');
      let forget = (): void => undefined;
      const start = async (): Promise<RunningDev> => {
        // A mistake in the manifest should not cost a start of the servers.
        await readSource(flags.config);
        const { startDev } = await import('../../runtime/dev.js');
        return startDev({ ...flags, onProgress: (line) => console.error(line) });
      };
      await runUntilSignal(
        start,
        ({ url, signInUrl, adminToken, temporalAddress, temporalUi, databaseUrl }) => {
          const info = {
            url,
            sign_in_url: signInUrl,
            admin_token: adminToken,
            temporal_address: temporalAddress,
            temporal_ui: temporalUi,
            database_url: databaseUrl,
          };
          forget = leavePointer({ ...info, data_dir: resolve(flags.dataDir) });
          const rows = [
            ['Console', signInUrl],
            ['Gateway', url],
            ['Temporal UI', temporalUi],
            ['Admin token', adminToken],
          ];
          print(flags, info, () => `${table(rows)}\nReady. Press Ctrl-C to stop.`);
        },
      ).finally(() => forget());
    });
}
