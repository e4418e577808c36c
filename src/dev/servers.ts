import { startPostgres } from './postgres.js';
import { startTemporal } from './temporal.js';

export { startPostgres, type PostgresOptions, type RunningPostgres } from './postgres.js';
export { startTemporal, type RunningTemporal, type TemporalOptions } from './temporal.js';

export interface ServersOptions {
  /** Where state and logs are kept. Created if missing; one running instance at a time. */
  dataDir: string;
  /** Default, and 0: any free port. */
  ports?: { temporal?: number; ui?: number; postgres?: number };
  /** Serve the Temporal UI, which has no sign-in. Default: true. */
  ui?: boolean;
  /** Where the UI sends payloads to be decoded. Default: nowhere. */
  codecEndpoint?: string;
  /** False keeps Temporal in memory and turns Postgres's fsync off, for tests. Default: true. */
  durable?: boolean;
  onProgress?: (line: string) => void;
}

export interface Servers {
  temporalAddress: string;
  /** Absent when `ui` is false. */
  temporalUi: string | undefined;
  databaseUrl: string;
  pids: { temporal: number; postgres: number };
  /** Resolves if either server dies without being asked to. Call `stop()` to end the other. */
  exited: Promise<Error>;
  stop: () => Promise<void>;
}

/**
 * Starts Temporal and Postgres on loopback. They end when this process does, however it ends.
 *
 * @example
 * const servers = await startServers({ dataDir: '.toolgate' });
 * console.log(servers.temporalAddress, servers.databaseUrl);
 * await servers.stop();
 */
export async function startServers({ ports = {}, ...options }: ServersOptions): Promise<Servers> {
  const starting = [
    startPostgres({ ...options, port: ports.postgres }),
    startTemporal({ ...options, port: ports.temporal, uiPort: ports.ui }),
  ] as const;
  const started = (await Promise.allSettled(starting)).filter((result) => result.status === 'fulfilled');
  const stop = async () => void (await Promise.all(started.map(({ value }) => value.stop())));
  if (started.length < starting.length) await stop();

  const [postgres, temporal] = await Promise.all(starting);
  return {
    temporalAddress: temporal.address,
    temporalUi: temporal.uiUrl,
    databaseUrl: postgres.url,
    pids: { temporal: temporal.pid, postgres: postgres.pid },
    exited: Promise.race([temporal.exited, postgres.exited]),
    stop,
  };
}
