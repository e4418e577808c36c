import type { AddressInfo } from 'node:net';
import Fastify, { type FastifyBaseLogger, type FastifyInstance } from 'fastify';
import { isAdminToken } from '../operations/access/authenticate.js';
import type { Gate } from '../operations/gate.js';
import { ToolgateError } from '../api/error.js';
import { registerApi } from './api.js';
import { MAX_BODY_BYTES } from './body.js';
import { endWaits } from './caller.js';
import { registerConsole } from './console/index.js';
import { sendError } from './errors.js';
import { registerHealth } from './health.js';
import { registerMcp } from './mcp/index.js';
import { registerMetrics } from './metrics.js';
import { registerOpenApi } from './openapi.js';
import { shedLoad, type Capacity } from './overload.js';
import { registerProxy } from './proxy/index.js';
import { registerResourceMetadata } from './resource-metadata.js';
import { registerTracing } from './tracing.js';

export interface GatewayOptions extends Capacity {
  /** Default `127.0.0.1`. */
  host?: string;
  /** Default 8080; 0 picks a free one. */
  port?: number;
  /** Serve only health, readiness and metrics, as a worker does. */
  probesOnly?: boolean;
}

export interface RunningGateway {
  url: string;
  /** Every route, as `METHOD /path`. */
  routes: string[];
  stop(): Promise<void>;
}

type Feature = (app: FastifyInstance, gate: Gate) => void | Promise<void>;

const PROBES: Feature[] = [registerHealth, registerMetrics];
const FEATURES: Feature[] = [
  registerApi,
  registerOpenApi,
  registerResourceMetadata,
  registerMcp,
  registerProxy,
  registerConsole,
];

const DRAIN_MS = 10_000;

export async function startGateway(
  gate: Gate,
  { host = '127.0.0.1', port = 8080, probesOnly, ...capacity }: GatewayOptions,
): Promise<RunningGateway> {
  // Fastify logs each request at `info`; the ledger's own lines say more.
  const loggerInstance: FastifyBaseLogger = gate.log.child(
    {},
    { level: gate.log.levelVal > 40 ? gate.log.level : 'warn' },
  );
  const app = Fastify({
    loggerInstance,
    bodyLimit: MAX_BODY_BYTES,
    requestTimeout: 60_000,
    exposeHeadRoutes: false,
    routerOptions: { maxParamLength: 1024 },
    frameworkErrors: sendError,
  });
  const routes: string[] = [];
  app.addHook(
    'onRoute',
    ({ method, url }) => void routes.push(...[method].flat().map((verb) => `${verb} ${url}`)),
  );
  // Every body arrives as bytes, whatever its type says, and each route parses its own.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_, body, done) => done(null, body));
  app.setErrorHandler(sendError);
  app.setNotFoundHandler((request, reply) =>
    sendError(
      new ToolgateError(404, 'not_found', 'There is no such route. /openapi.json lists them.'),
      request,
      reply,
    ),
  );
  shedLoad(app, capacity, (token) => token.startsWith('tgk_') || isAdminToken(gate, token));
  registerTracing(app, gate);
  for (const register of probesOnly ? PROBES : [...PROBES, ...FEATURES]) await register(app, gate);

  await app.listen({ host, port }).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'EADDRINUSE'
      ? new Error(`port ${port} is in use; choose another with --port`)
      : error;
  });
  const shownHost =
    host === '0.0.0.0' || host === '::' ? '127.0.0.1' : host.includes(':') ? `[${host}]` : host;
  return {
    url: `http://${shownHost}:${(app.server.address() as AddressInfo).port}`,
    routes,
    async stop() {
      const closed = app.close();
      const timers = [
        setInterval(() => app.server.closeIdleConnections(), 50),
        setTimeout(() => endWaits(gate), 500),
        setTimeout(() => app.server.closeAllConnections(), DRAIN_MS),
      ];
      await closed.finally(() => timers.forEach(clearTimeout));
    },
  };
}
