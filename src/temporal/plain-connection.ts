import { setTimeout as sleep } from 'node:timers/promises';
import { Connection, defaultGrpcRetryOptions, makeGrpcRetryInterceptor } from '@temporalio/client';
import type { ConnectionOptions } from '@temporalio/client';

/**
 * Makes a `Connection` that is safe to close during an outage. The SDK's retry timer outlives `close()`, and
 * on a closed channel it throws where nothing can catch it, so closing waits for the last one to fire.
 */
export const plainConnector = {
  async connect(options: ConnectionOptions): Promise<Connection> {
    const usual = defaultGrpcRetryOptions({ maxIntervalMs: () => 1000 });
    let [closing, lastRetryAt] = [false, 0];
    const retries = makeGrpcRetryInterceptor({
      retryableDecider: (attempt, status) => !closing && usual.retryableDecider(attempt, status),
      delayFunction(attempt, status) {
        const delay = usual.delayFunction(attempt, status);
        lastRetryAt = Math.max(lastRetryAt, Date.now() + delay);
        return delay;
      },
    });
    const connection = await Connection.connect({ ...options, interceptors: [retries] });
    const close = connection.close.bind(connection);
    connection.close = async () => {
      closing = true;
      await sleep(Math.max(0, lastRetryAt - Date.now()) + 10);
      await close();
    };
    return connection;
  },
};
