import { Agent, ProxyAgent, type Dispatcher } from 'undici';
import { namesProxy, proxyFor } from './proxy-settings.js';

const BAD_PROXY = 'TOOLGATE_BAD_PROXY';

/** Connections to the outside world, through the proxy that `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` choose. */
export class OutboundAgent extends Agent {
  readonly #proxies = new Map<string, ProxyAgent>();

  constructor(private readonly limits: Pick<Agent.Options, 'headersTimeout' | 'bodyTimeout'> = {}) {
    super(limits);
  }

  override dispatch(options: Agent.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    const uri = proxyFor(new URL(String(options.origin)), process.env);
    if (uri === undefined || this.destroyed) return super.dispatch(options, handler);
    return this.#proxy(uri).dispatch({ ...this.limits, ...options }, handler);
  }

  /** Ends every connection. */
  async end(): Promise<void> {
    await Promise.all([this, ...this.#proxies.values()].map((agent) => agent.destroy()));
  }

  #proxy(uri: string): ProxyAgent {
    // Going direct would bypass a proxy that may be there to inspect or to refuse. The value can hold a password.
    if (!URL.canParse(uri) || !/^(https?|socks5):/i.test(uri)) {
      const message = 'HTTP_PROXY, HTTPS_PROXY or ALL_PROXY is not an http, https or socks5 URL';
      throw Object.assign(new Error(message), { code: BAD_PROXY });
    }
    // Plain HTTP is forwarded and not tunnelled: many proxies allow CONNECT only to port 443.
    const proxy = this.#proxies.get(uri) ?? new ProxyAgent({ uri, proxyTunnel: false });
    this.#proxies.set(uri, proxy);
    return proxy;
  }
}

/** Whether a request failed at the proxy, before any of it could reach its target. */
export function refusedByProxy(error: unknown): boolean {
  const { code = '', message } = error as NodeJS.ErrnoException;
  return (
    code === BAD_PROXY ||
    /^UND_ERR_(PRX|SOCKS5)/.test(code) ||
    /^Proxy (response|Authentication)/.test(message)
  );
}

const shared = new OutboundAgent();

/** For requests that keep no agent of their own. With no proxy set it is undefined, so a program's global one applies. */
export function outboundDispatcher(): Dispatcher | undefined {
  return namesProxy(process.env) ? shared : undefined;
}

export function fetchThrough(
  dispatcher: Dispatcher | undefined,
  ...[url, init]: Parameters<typeof fetch>
): Promise<Response> {
  // Node's types describe the copy of undici inside it, which takes this one's dispatchers.
  return fetch(url, { ...init, dispatcher: dispatcher as unknown as RequestInit['dispatcher'] });
}

/** `fetch`, through the same proxies. */
export const outboundFetch: typeof fetch = (url, init) => fetchThrough(outboundDispatcher(), url, init);
