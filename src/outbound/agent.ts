import { Agent, Client, ProxyAgent, Dispatcher } from 'undici';
import { namesProxy, proxyFor } from './proxy-settings.js';

const BAD_PROXY = 'TOOLGATE_BAD_PROXY';
const NO_PASS = new Error('the request has no pass');

type Limits = Pick<Agent.Options, 'headersTimeout' | 'bodyTimeout' | 'maxResponseSize' | 'connections'>;

/** Leave to send one request, now. */
export interface Pass {
  /** True once, and only while the look that gave it is fresh. */
  use(): boolean;
  /** Says that nothing leaves until the pass is used. */
  defer(): void;
  /** Looks again. Rejects if nothing more may be sent. */
  renew(): Promise<void>;
}

/** Connections to the outside world, through the proxy that `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` choose. */
export class OutboundAgent extends Agent {
  readonly #routes = new Map<string, Dispatcher>();

  constructor(private readonly limits: Limits = {}) {
    super(limits);
  }

  override dispatch(options: Agent.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    const origin = String(options.origin);
    const uri = proxyFor(new URL(origin), process.env);
    if (this.destroyed || (!uri && this.limits.connections !== 1)) return super.dispatch(options, handler);
    const key = uri ?? `direct ${origin}`;
    const route = this.#routes.get(key) ?? (uri ? this.#proxy(uri) : this.#client(origin, key));
    this.#routes.set(key, route);
    return route.dispatch({ ...this.limits, ...options }, handler);
  }

  /** Resolves when a connection to the URL's origin is open, with its tunnel and its handshake done. It sends no request. */
  async connectTo({ origin }: URL): Promise<void> {
    if ((this.#routes.get(`direct ${origin}`) as Client | undefined)?.stats.connected) return;
    await this.#asking(() => false)
      .request({ origin, path: '/', method: 'GET' })
      .catch((error: Error) => (error === NO_PASS ? undefined : Promise.reject(error)));
  }

  /**
   * Makes a request that leaves only on a fresh pass, whatever it has to wait for inside the HTTP client. `fetch` repeats
   * one by itself after a 421. No pass covers that, so `misdirected` then gives the answer.
   */
  async withPass<T>(pass: Pass, send: (dispatcher: Dispatcher) => Promise<T>, misdirected?: T): Promise<T> {
    for (let left = false; ; await pass.renew()) {
      try {
        pass.defer();
        return await send(this.#asking(() => pass.use() && (left = true)));
      } catch (error) {
        if (error !== NO_PASS && (error as Error).cause !== NO_PASS) throw error;
        if (left) return misdirected ?? Promise.reject(NO_PASS);
      }
    }
  }

  /** undici tells a handler just before it writes the first byte. A throw there drops the request, and keeps the socket. */
  #asking(mayLeave: () => boolean): Dispatcher {
    const dispatch: Dispatcher['dispatch'] = (options, handler) => {
      const hooks = handler as Record<string, (...given: unknown[]) => void>;
      const name = handler.onRequestStart ? 'onRequestStart' : 'onConnect';
      const told = hooks[name]?.bind(handler);
      hooks[name] = (...given) => {
        if (!mayLeave()) throw NO_PASS;
        told?.(...given);
      };
      return this.dispatch(options, handler);
    };
    return Object.assign(new Dispatcher(), { dispatch });
  }

  /** Ends every connection. */
  async end(): Promise<void> {
    await Promise.all([this, ...this.#routes.values()].map((agent) => agent.destroy()));
  }

  /** An `Agent` drops its client when one connection closes, though the next is being opened. */
  #client(origin: string, key: string): Dispatcher {
    const client = new Client(origin);
    return client.on('disconnect', () => client.stats.size || this.#routes.delete(key));
  }

  #proxy(uri: string): Dispatcher {
    // Going direct would bypass a proxy that may be there to inspect or to refuse. The value can hold a password.
    if (!URL.canParse(uri) || !/^(https?|socks5):/i.test(uri)) {
      const message = 'HTTP_PROXY, HTTPS_PROXY or ALL_PROXY is not an http, https or socks5 URL';
      throw Object.assign(new Error(message), { code: BAD_PROXY });
    }
    // Plain HTTP is forwarded and not tunnelled: many proxies allow CONNECT only to port 443.
    return new ProxyAgent({ ...this.limits, uri, proxyTunnel: false });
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
