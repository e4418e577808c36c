import { NativeConnection, Runtime, type LogLevel } from '@temporalio/worker';
import type { Log } from '../masking/log.js';

let installed = false;

/** The worker's connection class, with Temporal's logs sent to `log` and its signal handlers left to the caller. */
export function nativeConnector(log: Log): typeof NativeConnection {
  if (installed) return NativeConnection;
  installed = true;
  const write = (level: LogLevel, message: string, meta: Record<string, unknown> = {}): void => {
    const { workflowId, activityType, error } = meta;
    const fields = {
      source: 'temporal',
      workflow_id: workflowId,
      activity: activityType,
      reason: error instanceof Error ? error.message : error,
    };
    log[level === 'ERROR' ? 'error' : level === 'WARN' ? 'warn' : 'debug'](fields, message);
  };
  const logger = {
    log: write,
    trace: () => undefined,
    debug: () => undefined,
    info: write.bind(null, 'INFO'),
    warn: write.bind(null, 'WARN'),
    error: write.bind(null, 'ERROR'),
  };
  try {
    Runtime.install({
      logger,
      shutdownSignals: [],
      telemetryOptions: { logging: { filter: { core: 'ERROR', other: 'ERROR' }, forward: {} } },
    });
  } catch {
    // The application runs Temporal workers of its own and has set the runtime up already.
  }
  return NativeConnection;
}
