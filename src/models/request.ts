import { setTimeout as sleep } from 'node:timers/promises';
import { outboundFetch } from '../outbound/agent.js';
import { own } from '../policy/values/json.js';
import {
  baseUrlOf,
  keyHeaders,
  type ModelRef,
  type Provider,
  type Providers,
} from '../policy/manifest/models.js';
import { version } from '../version.js';

export type ModelFailure = 'timeout' | 'cancelled' | 'rate_limited' | 'unavailable' | 'refused' | 'malformed';

/** Its message quotes nothing from the provider, whose errors can echo the key or the text that was sent. */
export class ModelError extends Error {
  override readonly name = 'ModelError';
  readonly code: ModelFailure;

  constructor(ref: ModelRef, code: ModelFailure, problem: string) {
    super(`Model \`${ref.model}\` of provider \`${ref.provider}\` ${problem}.`);
    this.code = code;
  }
}

/** A word for the audit log on why a model check gave no answer. */
export function failureOf(error: unknown): ModelFailure {
  return error instanceof ModelError ? error.code : 'unavailable';
}

const DEFAULT_TIMEOUT = 30_000;
const RETRY_DELAYS = [250, 1000];
const ANTHROPIC_VERSION = '2026-10-21';

/** Sends JSON to a path under the provider's `base_url`, and resolves to the JSON of its reply. */
export type Post = (path: string, body: object) => Promise<unknown>;

class StatusError extends Error {
  readonly status: number;
  readonly retryAfterMs: number;

  constructor({ status, headers }: Response) {
    super(`HTTP ${status}`);
    this.status = status;
    const seconds = Number(headers.get('retry-after'));
    this.retryAfterMs = seconds > 0 ? seconds * 1000 : 0;
  }
}

function postTo(provider: Provider, signal: AbortSignal): Post {
  return async (path, body) => {
    const url = new URL(baseUrlOf(provider));
    url.pathname = url.pathname.replace(/\/$/, '') + path;
    // `fetch` refuses a URL that holds these. Only `api_key` signs a request.
    [url.username, url.password] = ['', ''];
    const response = await outboundFetch(url, {
      method: 'POST',
      headers: {
        accept: 'application/json',
        'content-type': 'application/json',
        'user-agent': `toolgate/${version}`,
        ...(provider.kind === 'anthropic' && { 'anthropic-version': ANTHROPIC_VERSION }),
        ...keyHeaders(provider, url),
      },
      body: JSON.stringify(body),
      // A redirect would take the key along.
      redirect: 'manual',
      signal,
    });
    if (response.ok) return response.json();
    await response.body?.cancel().catch(() => undefined);
    throw new StatusError(response);
  };
}

function describe(ref: ModelRef, error: unknown): ModelError {
  if (error instanceof ModelError) return error;
  const { status, name } = error as { status?: number; name?: string };
  if (name === 'SyntaxError') return new ModelError(ref, 'malformed', 'sent a reply that is not JSON');
  if (status === undefined) return new ModelError(ref, 'unavailable', 'could not be reached');
  if (status === 429) return new ModelError(ref, 'rate_limited', 'is rate limited (HTTP 429)');
  if (status >= 500 || status === 408) return new ModelError(ref, 'unavailable', `failed (HTTP ${status})`);
  const hint = 'check its `api_key`, its `base_url` and the name of the model';
  return new ModelError(ref, 'refused', `refused the request (HTTP ${status}); ${hint}`);
}

/** Runs `send` under one deadline, and again after a 429, a 5xx or a lost connection. Throws only `ModelError`. */
export async function request<T>(
  providers: Providers,
  ref: ModelRef,
  cancel: AbortSignal | undefined,
  send: (provider: Provider, post: Post) => Promise<T>,
): Promise<T> {
  const provider = own(providers, ref.provider);
  if (!provider) throw new ModelError(ref, 'unavailable', 'is not declared under `providers`');
  // Node's timers overflow past 24 days.
  const timeout = Math.min(ref.timeout ?? DEFAULT_TIMEOUT, 2 ** 30);
  const deadline = Date.now() + timeout;
  const controller = new AbortController();
  const { signal } = controller;
  const abort = (): void => controller.abort();
  const timer = setTimeout(abort, timeout);
  if (cancel?.aborted) abort();
  cancel?.addEventListener('abort', abort);
  try {
    for (let attempt = 0; ; attempt++) {
      try {
        return await send(provider, postTo(provider, signal));
      } catch (error) {
        if (cancel?.aborted) throw new ModelError(ref, 'cancelled', 'was no longer needed');
        if (signal.aborted) throw new ModelError(ref, 'timeout', `did not answer within ${timeout} ms`);
        const failure = describe(ref, error);
        const asked = error instanceof StatusError ? error.retryAfterMs : 0;
        const delay = Math.max(RETRY_DELAYS[attempt] ?? Infinity, asked);
        const mayPass = failure.code === 'rate_limited' || failure.code === 'unavailable';
        if (!mayPass || Date.now() + delay >= deadline) throw failure;
        // If this is cut short, the next attempt fails at once and says why.
        await sleep(delay, undefined, { signal }).catch(() => undefined);
      }
    }
  } finally {
    clearTimeout(timer);
    cancel?.removeEventListener('abort', abort);
  }
}
