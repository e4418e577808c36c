import { Readable } from 'node:stream';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { sessionOf, type Gate } from '../../operations/gate.js';
import { ToolgateError } from '../../api/error.js';
import { isObject } from '../../policy/values/json.js';
import { LOOPBACK } from '../../policy/actions/loopback.js';
import { parseDuration } from '../../policy/values/quantities.js';
import { abandonWait } from '../../store/calls/uncollected.js';
import { requestContextOf, requireRole } from '../caller.js';
import { publicError } from '../errors.js';
import { waiterOf } from './collect.js';
import type { Structured } from './listing.js';
import { readMessage } from './message.js';
import type { Endpoint } from './transport.js';
import { troublesFor } from './troubles.js';

/** Well inside the minute after which most clients give up. */
const DEFAULT_WAIT_MS = 25_000;
const PASSED_HEADERS = ['content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name'];

type McpRequest = FastifyRequest<{
  Body: Buffer | undefined;
  Querystring: { wait?: unknown; structured?: unknown };
}>;

/** The `Host` header is no evidence here: after DNS rebinding it agrees with the attacker's origin. */
function checkOrigin({ headers: { origin } }: FastifyRequest, publicUrl = ''): void {
  if (origin === undefined) return;
  const url = URL.canParse(origin) ? new URL(origin) : undefined;
  const isOwn = URL.canParse(publicUrl) && url?.origin === new URL(publicUrl).origin;
  if (isOwn || LOOPBACK.includes(url?.hostname ?? '')) return;
  throw new ToolgateError(
    403,
    'forbidden',
    'A page may call /mcp only from loopback or from TOOLGATE_PUBLIC_URL.',
  );
}

function waitOf({ query: { wait } }: McpRequest): number {
  if (wait === undefined) return DEFAULT_WAIT_MS;
  const ms = wait === '0' ? 0 : typeof wait === 'string' ? parseDuration(wait) : undefined;
  if (ms === undefined)
    throw new ToolgateError(400, 'invalid_request', '`wait` must be a duration such as 10s.');
  return ms;
}

function structuredOf({ query: { structured = 'all' } }: McpRequest): Structured {
  if (structured === 'all' || structured === 'safe') return structured;
  throw new ToolgateError(400, 'invalid_request', '`structured` must be `all` or `safe`.');
}

/** The SDK insists that a client names both kinds of answer. Every answer but a subscription's is JSON. */
function acceptOf({ headers: { accept = '' } }: FastifyRequest): string {
  const takesJson = accept
    .split(',')
    .some(
      (range) =>
        /^\s*($|(application\/(json|\*)|\*\/\*)\s*($|;))/i.test(range) && !/;\s*q=0(\.0*)?\s*$/i.test(range),
    );
  return takesJson ? 'application/json, text/event-stream' : accept;
}

function refuse(reply: FastifyReply, status: number, code: number, message: string): FastifyReply {
  return reply.code(status).send({ jsonrpc: '2.0', id: null, error: { code, message } });
}

function webRequest(request: FastifyRequest, signal?: AbortSignal): Request {
  const { headers } = request;
  const passed = PASSED_HEADERS.filter((name) => name in headers).map((name) => [
    name,
    String(headers[name]),
  ]);
  return new Request('http://toolgate/mcp', {
    method: 'POST',
    headers: [...passed, ['accept', acceptOf(request)]],
    signal,
  });
}

async function send(reply: FastifyReply, response: Response): Promise<FastifyReply> {
  const { status, headers, body } = response;
  reply.code(status).headers({ ...Object.fromEntries(headers), 'cache-control': 'no-store' });
  if (!body) return reply.send();
  const streams = headers.get('content-type')?.startsWith('text/event-stream');
  return reply.send(streams ? Readable.fromWeb(body) : Buffer.from(await response.arrayBuffer()));
}

/** The MCP server, at `/mcp`. */
export function registerMcp(app: FastifyInstance, gate: Gate): void {
  // The SDK is loaded by the first request, so that a gateway with no MCP clients never pays for it.
  let endpoint: Promise<Endpoint> | undefined;
  const unsubscribe = gate.policies.onChange(() => void endpoint?.then((open) => open.toolsChanged()));
  app.addHook('onClose', async () => {
    unsubscribe();
    await (await endpoint)?.close();
  });
  const authenticate = requireRole(gate, ['session']);
  const onRequest = async (request: FastifyRequest): Promise<void> => {
    checkOrigin(request, gate.settings.publicUrl);
    await authenticate(request);
  };

  app.route({
    method: ['GET', 'DELETE'],
    url: '/mcp',
    onRequest,
    handler: (_, reply) =>
      refuse(reply.header('allow', 'POST'), 405, -32000, 'This server keeps no stream or session: use POST.'),
  });

  app.post('/mcp', { onRequest }, async (raw, reply) => {
    const request = raw as McpRequest;
    const context = requestContextOf(gate, request, reply);
    const [waitMs, structured] = [waitOf(request), structuredOf(request)];
    const read = readMessage(request.body ?? Buffer.alloc(0));
    if (!read.ok) return refuse(reply, 400, -32700, `The body cannot be read: ${read.problem}.`);

    const { message, args } = read;
    const { method, params } = isObject(message) ? message : {};
    // Giving up on a request withdraws nothing. It means that the outcome has still to be collected.
    if (method === 'notifications/cancelled' && isObject(params))
      await abandonWait(gate.store, context.actor.id, waiterOf(params.requestId));

    const open = await (endpoint ??= import('./transport.js').then(({ createEndpoint }) => createEndpoint()));
    // A subscription ends with the signal. A call has to answer then, so the SDK is not given it.
    const web = webRequest(request, method === 'subscriptions/listen' ? context.signal : undefined);
    const explain = (error: unknown): ToolgateError => publicError(error, request);
    const greets = method === 'initialize' || method === 'server/discover';
    const troubles = greets ? await troublesFor(gate, sessionOf(context.actor)) : [];
    const exchange = { asking: context, waitMs, structured, troubles, args, explain };
    return send(reply, await open.answer(web, message, exchange));
  });
}
