import type { FastifyRequest } from 'fastify';
import type { Dispatcher } from 'undici';
import { ToolgateError } from '../../api/error.js';
import { redactorOf } from '../../masking/redactor.js';
import { own } from '../../policy/values/json.js';
import {
  baseUrlOf,
  keyHeaders,
  PROXY_DEFAULTS,
  type Provider,
  type ProviderKind,
  type ProxySettings,
} from '../../policy/manifest/models.js';
import type { Policy } from '../../policy/policy.js';

export type Upstream = Provider & { proxy: ProxySettings };

export interface Answer {
  status: number;
  /** Only those that a client may see. */
  headers: Record<string, string>;
  contentType: string;
  body: AsyncIterable<Buffer>;
}

// Lists of what may pass, so that no credential, cookie or account name crosses in either direction.
const SENT = ['anthropic-version', 'anthropic-beta', 'openai-beta', 'user-agent'];
const RETURNED = /^(retry-after(-ms)?|x-should-retry|(x-)?request-id|(x|anthropic)-ratelimit-[\w-]+)$/;
const QUERY = ['beta', 'limit', 'after_id', 'before_id', 'api-version'];

export function upstreamFor({ manifest }: Policy, kind: ProviderKind): Upstream {
  const provider = own(manifest.providers, kind);
  if (provider?.kind === kind && provider.proxy !== false)
    return { ...provider, proxy: provider.proxy ?? PROXY_DEFAULTS };
  throw new ToolgateError(
    404,
    'no_provider',
    `The proxy has no provider for this API. Declare \`providers.${kind}\` in the manifest.`,
  );
}

/** A provider's errors can quote the key that it was sent. */
export function scrubKey({ api_key: key }: Upstream, text: string): string {
  const masked = key && key.length >= 8 ? redactorOf([key], true)(text) : text;
  return masked === text ? text : masked.replaceAll('[secret]', '[redacted]');
}

function unreachable(error: unknown, request: FastifyRequest, signal: AbortSignal): ToolgateError {
  const { code = 'unknown' } = error as NodeJS.ErrnoException;
  if (!signal.aborted) request.log.warn({ code }, 'lost the provider');
  return /TIMEOUT/.test(code)
    ? new ToolgateError(504, 'provider_timeout', 'The provider did not answer in time.')
    : new ToolgateError(502, 'provider_unavailable', 'The connection to the provider failed.');
}

export interface Sending {
  dispatcher: Dispatcher;
  upstream: Upstream;
  request: FastifyRequest;
  path: string;
  body?: string;
  signal: AbortSignal;
}

/** Sends one request with the provider's key. It never retries or follows a redirect: clients have their own rules. */
export async function send({ dispatcher, upstream, request, path, body, signal }: Sending): Promise<Answer> {
  const headers: Record<string, string> = body === undefined ? {} : { 'content-type': 'application/json' };
  for (const name of SENT)
    if (typeof request.headers[name] === 'string') headers[name] = request.headers[name];
  if (upstream.kind === 'anthropic') headers['anthropic-version'] ??= '2023-06-01';

  const url = new URL(baseUrlOf(upstream));
  for (const [name, value] of Object.entries(request.query as object))
    if (QUERY.includes(name) && !url.searchParams.has(name)) url.searchParams.set(name, String(value));
  Object.assign(headers, keyHeaders(upstream, url));
  const timeout = Math.min(upstream.proxy.timeout, 2 ** 30);
  const response = await dispatcher
    .request({
      origin: url.origin,
      path: url.pathname.replace(/\/$/, '') + path + url.search,
      method: body === undefined ? 'GET' : 'POST',
      headers,
      body,
      signal,
      headersTimeout: timeout,
      bodyTimeout: timeout,
    })
    .catch((error: unknown) => Promise.reject(unreachable(error, request, signal)));
  // The exchange aborts a body that it has no use for.
  response.body.on('error', () => undefined);

  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      yield* response.body;
    } catch (error) {
      throw unreachable(error, request, signal);
    }
  }
  const returned = Object.entries(response.headers).filter(([name]) => RETURNED.test(name));
  return {
    status: response.statusCode,
    headers: Object.fromEntries(returned.map(([name, value]) => [name, scrubKey(upstream, String(value))])),
    contentType: String(response.headers['content-type'] ?? ''),
    body: chunks(),
  };
}
