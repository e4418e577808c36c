import type { Logger } from 'pino';
import type { Gate } from '../operations/gate.js';
import { directTransport } from '../operations/perform.js';
import { Toolgate } from '../client/toolgate.js';
import { redactorFor } from '../config/known-secrets.js';
import { maskedLog } from '../masking/log.js';
import { Policies } from '../config/policies.js';
import type { Settings } from '../config/settings.js';
import type { GatewayOptions } from '../gateway/app.js';
import type { Definition } from '../policy/define.js';
import { newToken } from '../store/keyring.js';
import { openStore } from '../store/store.js';
import { startTracing } from '../telemetry/tracing.js';
import { connectTemporal, DEFAULT_TASK_QUEUE, ensureSearchAttributes } from '../temporal/connect.js';
import { plainConnector } from '../temporal/plain-connection.js';
import { Workflows } from '../temporal/workflows.js';
import { createLog } from './log.js';

export interface StartOptions {
  /** Run a worker: on the main task queue, on the queues given, or on `all` that the manifest names. Default: none. */
  worker?: boolean | 'all' | string[];
  /** Serve HTTP. Default: no. */
  gateway?: GatewayOptions;
  /** Tools, facts and secrets declared in code, beside those of the manifest's `module`. */
  definitions?: Definition[];
  /** A folder of Toolgate's own, to keep from sandboxed tools. */
  dataDir?: string;
  log?: Logger;
}

export interface RunningToolgate {
  /** Goes straight to Temporal and Postgres. Its issuer, operator and admin need no token. */
  client: Toolgate;
  /** The gateway's, if one was asked for. */
  url: string | undefined;
  routes: string[];
  /** @internal */
  gate: Gate;
  /** Rejects if the worker stops by itself, or the database moves to a secret that this process does not have. Never resolves. */
  failed: Promise<never>;
  /** Stops taking requests, lets running steps finish, and closes every connection. */
  stop(): Promise<void>;
}

/**
 * Starts any mix of worker and gateway in this process. Together, they start calls eagerly and save a trip through Temporal.
 *
 * @example
 * const toolgate = await startToolgate(settingsFromEnv(), { worker: true, gateway: { port: 8080 } });
 */
export async function startToolgate(
  settings: Settings,
  options: StartOptions = {},
): Promise<RunningToolgate> {
  const { definitions, dataDir } = options;
  let inForce: Policies | undefined;
  const log = maskedLog(options.log ?? createLog(), () => redactorFor({ settings }, inForce?.current));
  const { temporal = {} } = settings;
  const closers: (() => Promise<unknown>)[] = [];
  let stopping: Promise<void> | undefined;
  const stop = (): Promise<void> =>
    (stopping ??= closers.reduceRight<Promise<void>>(
      (before, close) =>
        before.then(close).then(
          () => undefined,
          (error: Error) => log.warn({ reason: error.message }, 'a part did not stop cleanly'),
        ),
      Promise.resolve(),
    ));

  try {
    // Loaded only when needed: the worker brings native code, and the gateway a web server.
    const hosting = options.worker ? await import('../worker/index.js') : undefined;
    const store = await openStore({ ...settings, log });
    closers.push(() => store.close());
    closers.push(await startTracing(store, log));
    const policies = await Policies.open({
      file: settings.config,
      env: settings.env,
      store,
      log,
      definitions,
      dataDir,
      check: hosting?.checkPolicy,
    });
    inForce = policies;
    closers.push(() => policies.close());

    const missing = await ensureSearchAttributes(temporal);
    if (missing.length > 0)
      log.warn(
        `add these Keyword search attributes to the Temporal namespace, or no call can start: ${missing.join(', ')}`,
      );
    const native = hosting && (await connectTemporal(temporal, hosting.nativeConnector(log)));
    const { client, connection } = native ?? (await connectTemporal(temporal, plainConnector));
    closers.push(() => connection.close());
    const workflows = new Workflows(client, store.keyring, temporal.taskQueue ?? DEFAULT_TASK_QUEUE);
    const gate: Gate = { settings, store, policies, workflows, log };

    const named =
      options.worker === 'all'
        ? [...policies.current.tools.values()].flatMap(({ taskQueue }) => taskQueue ?? [])
        : [];
    const taskQueues = [
      ...new Set(Array.isArray(options.worker) ? options.worker : [workflows.taskQueue, ...named]),
    ];
    const worker =
      hosting &&
      native &&
      (await hosting.startWorker({ ...gate, connection: native.connection, taskQueues }));
    if (worker) closers.push(() => worker.stop());
    const gateway =
      options.gateway && (await (await import('../gateway/app.js')).startGateway(gate, options.gateway));
    if (gateway) closers.push(() => gateway.stop());

    const failed = new Promise<never>((_, reject) => {
      const fail = (what: string) => (error: Error) => {
        log.error({ reason: error.message }, what);
        reject(error);
      };
      worker?.done.catch(fail('the worker has stopped'));
      store.secret.lost.catch(fail('this process can do no more work'));
    });
    failed.catch(() => undefined);
    const ownToken = newToken('own');
    return {
      client: new Toolgate(directTransport(gate, ownToken), ownToken),
      url: gateway?.url,
      routes: gateway?.routes ?? [],
      gate,
      failed,
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}

/**
 * A client for trusted code, with no gateway between it and Temporal. It holds the database and the secret, so never give it to an agent.
 *
 * @example
 * const toolgate = await connectDirect(settingsFromEnv());
 * const session = await toolgate.issuer().createSession({ principal: { id: 'u1' }, role: 'support' });
 */
export async function connectDirect(
  settings: Settings,
  options: Pick<StartOptions, 'log' | 'definitions'> = {},
): Promise<Toolgate & { close(): Promise<void> }> {
  const running = await startToolgate(settings, options);
  return Object.assign(running.client, { close: () => running.stop() });
}
