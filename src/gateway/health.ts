import type { FastifyInstance } from 'fastify';
import type { Gate } from '../operations/gate.js';

const PATIENCE_MS = 3000;

function answers(probe: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, PATIENCE_MS, false);
    void probe
      .then(
        () => resolve(true),
        () => resolve(false),
      )
      .finally(() => clearTimeout(timer));
  });
}

/** `/healthz`: the process is alive. `/readyz`: it can write to Postgres and reach Temporal. */
export function registerHealth(app: FastifyInstance, { store, workflows: { client } }: Gate): void {
  app.get('/healthz', () => ({ status: 'ok' }));
  // These requests are never turned away, so those that come together share one look.
  let looking: Promise<boolean[]> | undefined;
  app.get('/readyz', async (_, reply) => {
    looking ??= Promise.all([
      answers(store.check()),
      answers(client.withDeadline(Date.now() + PATIENCE_MS, () => client.workflowService.getSystemInfo({}))),
    ]).finally(() => (looking = undefined));
    const [postgres, temporal] = await looking;
    const ready = postgres && temporal;
    return reply.code(ready ? 200 : 503).send({ status: ready ? 'ok' : 'unavailable', postgres, temporal });
  });
}
