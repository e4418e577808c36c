import { outboundFetch } from '../outbound/agent.js';
import { isLoopback, isProtected, type Service } from '../policy/actions/services.js';
import { OAuthProblem } from './problem.js';

export const REQUEST_MS = 10_000;
const MAX_BYTES = 1024 * 1024;

export type Fetch = (url: string | URL, init?: RequestInit) => Promise<Response>;

/** A service names these addresses itself, so one on the internet must not be able to name this machine. */
export function checkAddress({ url: own, oauth }: Service, address: string | URL): string {
  const url = String(address);
  const local = [own, oauth.issuer, oauth.token_url].some((one) => one && isLoopback(new URL(one)));
  if (isProtected(url) && (local || !isLoopback(new URL(url)))) return url;
  throw new OAuthProblem('setup', `it names ${url.slice(0, 200)}, which is not an https URL on another host`);
}

async function readBounded({ body }: Response): Promise<Buffer<ArrayBuffer>> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    if ((size += chunk.length) > MAX_BYTES) throw new Error('its answer is over 1 MiB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** For the requests of OAuth itself: bounded in time and size, and an `OAuthProblem` if the other side is away. */
export function fetchFor(service: Service): Fetch {
  return async (address, init) => {
    const url = checkAddress(service, address);
    const { origin } = new URL(url);
    try {
      const signal = AbortSignal.timeout(REQUEST_MS);
      const response = await outboundFetch(url, { ...init, redirect: 'manual', signal });
      const { status, headers } = response;
      const body = await readBounded(response);
      if (status >= 500 || status === 408 || status === 429) throw new Error(`it answered HTTP ${status}`);
      return new Response(body.length > 0 ? body : null, { status, headers });
    } catch (error) {
      const { message, cause } = error as Error;
      throw new OAuthProblem('away', `${origin}: ${(cause as Error | undefined)?.message ?? message}`);
    }
  };
}
