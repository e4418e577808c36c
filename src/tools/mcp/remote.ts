import { AsyncLocalStorage } from 'node:async_hooks';
import type { Dispatcher } from 'undici';
import {
  SdkErrorCode,
  SdkHttpError,
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type FetchLike,
  type Transport,
} from '@modelcontextprotocol/client';
import { fetchThrough, OutboundAgent, type Pass } from '../../outbound/agent.js';
import type { McpServer } from '../../policy/manifest/actions.js';
import { keptExact, linesOf } from './wire.js';

const MAX_SAID = 500;

/** Carries a call's pass through the SDK to its request. */
export const passes = new AsyncLocalStorage<Pass | undefined>();

async function* checked(body: AsyncIterable<Uint8Array>, isStream: boolean): AsyncGenerator<Buffer> {
  for await (const line of linesOf(body, !isStream)) {
    if (!isStream) yield Buffer.from(keptExact(line));
    else yield Buffer.from(`${line.startsWith('data:') ? `data:${keptExact(line.slice(5))}` : line}\n`);
  }
}

/** Bounds what is read, and follows a redirect only within one origin: `headers` usually hold a credential. */
async function guardedFetch(agent: OutboundAgent, url: string | URL, init?: RequestInit): Promise<Response> {
  const isCall = typeof init?.body === 'string' && init.body.includes('"method":"tools/call"');
  const pass = isCall ? passes.getStore() : undefined;
  // Only now does the SDK ask for a socket. Spending the pass has the door look again once there is one.
  pass?.use();
  const send = (to: string | URL): Promise<Response> => {
    const over = (dispatcher: Dispatcher): Promise<Response> =>
      fetchThrough(dispatcher, to, { ...init, redirect: 'manual' });
    return pass ? agent.withPass(pass, over, new Response(null, { status: 421 })) : over(agent);
  };
  let response = await send(url);
  if (response.status === 307 || response.status === 308) {
    const target = new URL(response.headers.get('location') ?? '', url);
    if (target.origin === new URL(url).origin) {
      await response.body?.cancel();
      response = await send(target);
    }
  }
  const { body, status, statusText, headers } = response;
  if (!body) return response;
  const chunks = checked(body, /^text\/event-stream/i.test(headers.get('content-type') ?? ''));
  const stream = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const next = await chunks.next();
      if (next.done) controller.close();
      else controller.enqueue(next.value);
    },
    cancel: () => void chunks.return(undefined).catch(() => undefined),
  });
  return new Response(stream, { status, statusText, headers });
}

/** The SDK's own errors lose the headers that say when to come back and how to sign in, and over SSE the status too. */
async function refusal(response: Response): Promise<SdkHttpError> {
  const { status, statusText, headers } = response;
  const body = (await response.text().catch(() => '')).trim();
  // Half of a secret would not be recognized, and so not masked.
  const said = body.length > MAX_SAID ? `${body.slice(0, MAX_SAID).replace(/[\w+/=.~%-]+$/, '')}…` : body;
  return new SdkHttpError(
    SdkErrorCode.ClientHttpNotImplemented,
    `it answered HTTP ${status}${said && `: ${said}`}`,
    {
      status,
      statusText,
      retryAfter: headers.get('retry-after') ?? undefined,
      challenge: headers.get('www-authenticate') ?? undefined,
    },
  );
}

/** Gives the OAuth token for a request. `rejected` is one that the server has just answered with 401. */
export type Bearer = (rejected?: string) => Promise<string | undefined>;

/** How a connection to a server with `oauth` signs in. */
export interface SignIn {
  bearer: Bearer;
  /** For one account's connection, which sends nothing between calls: its token may have been withdrawn by then. */
  quiet?: boolean;
}

async function signedFetch(
  agent: OutboundAgent,
  to: string | URL,
  init: RequestInit | undefined,
  bearer: Bearer,
): Promise<Response> {
  const send = (token: string | undefined): Promise<Response> => {
    const headers = new Headers(init?.headers);
    if (token) headers.set('authorization', `Bearer ${token}`);
    return guardedFetch(agent, to, { ...init, headers });
  };
  const token = await bearer();
  const response = await send(token);
  const next = response.status === 401 && token ? await bearer(token) : token;
  if (next === token) return response;
  await response.body?.cancel();
  return send(next);
}

/** `onFailure` hears why a request failed, of which an event source keeps only the message. */
export function remoteTransport(
  { url = '', type, headers }: McpServer,
  onFailure: (error: unknown) => void,
  signIn?: SignIn,
): Transport {
  if (!URL.canParse(url) || !/^https?:/i.test(url))
    throw Object.assign(new Error('its `url` is not an http or https URL'), { code: 'ERR_INVALID_URL' });
  const isSse = type === 'sse';
  // Sockets of its own. In a shared pool, each new connection would be handed another that a fail-over left half open.
  const agent = new OutboundAgent();
  const send: FetchLike = async (to, init = {}) => {
    try {
      const listens = !isSse && init.method === 'GET' && !new Headers(init.headers).has('last-event-id');
      if (listens && signIn?.quiet) return new Response(null, { status: 405 });
      const response = await (signIn
        ? signedFetch(agent, to, init, signIn.bearer)
        : guardedFetch(agent, to, init));
      const { ok, status } = response;
      // The SDK reads a 400's body for an error of the protocol, and does without the optional stream.
      if (ok || (!isSse && (status === 400 || init.method !== 'POST'))) return response;
      throw await refusal(response);
    } catch (error) {
      onFailure(error);
      throw error;
    }
  };
  const options = { requestInit: { headers }, fetch: send };
  const transport = isSse
    ? new SSEClientTransport(new URL(url), options)
    : new StreamableHTTPClientTransport(new URL(url), options);
  const close = transport.close.bind(transport);
  transport.close = () => close().finally(() => agent.end());
  return transport;
}
