import { hashOf, own } from '../../policy/values/json.js';
import type { Policy } from '../../policy/policy.js';
import { unavailable, type ActionOf, type Invocation, type Opened } from '../invocation.js';
import type { Upstream, Watcher } from './upstream.js';
import { AccountSessions } from './account-sessions.js';

/** The SDK is loaded only by a manifest that names a server. */
const load = async (): Promise<typeof import('./call.js') & typeof import('./upstream.js')> => ({
  ...(await import('./upstream.js')),
  ...(await import('./call.js')),
});

/** The connections to a manifest's `mcp_servers`. */
export class McpBackend {
  readonly #upstreams = new Map<string, { key: string; upstream: Upstream }>();
  readonly #closing = new Set<Promise<void>>();
  readonly #accounts = new AccountSessions((upstream) => this.#stop(upstream));
  #sdk?: ReturnType<typeof load>;
  #closed = false;

  /** Starts the servers that are new or changed and stops those that are gone. Resolves once each new one has been tried. */
  async follow({ manifest, baseDir }: Policy, watcherFor: (server: string) => Watcher): Promise<void> {
    if (Object.keys(manifest.mcp_servers).length === 0 && !this.#sdk) return;
    const { Upstream } = await (this.#sdk ??= load());
    if (this.#closed) return;
    for (const [name, { key }] of this.#upstreams)
      if (key !== hashOf(own(manifest.mcp_servers, name))) this.forget([name]);
    const added = Object.entries(manifest.mcp_servers).filter(([name]) => !this.#upstreams.has(name));
    await Promise.allSettled(
      added.map(([name, spec]) => {
        const upstream = new Upstream(spec, baseDir, watcherFor(name));
        this.#upstreams.set(name, { key: hashOf(spec), upstream });
        return upstream.connection();
      }),
    );
  }

  async open(action: ActionOf<'mcp'>, invocation: Invocation): Promise<Opened> {
    const { manifest, baseDir } = invocation.policy;
    const spec = own(manifest.mcp_servers, action.server);
    if (!spec) return unavailable(`there is no server ${action.server}`);
    const { Upstream, openUpstream } = await (this.#sdk ??= load());
    const { account, bearer: token = '' } = invocation;
    if (account) {
      const watching = (): Upstream | undefined => this.#upstreams.get(action.server)?.upstream;
      const { upstream, leave } = this.#accounts.use(
        { token, key: `${account} ${hashOf(spec)}` },
        (bearer) => new Upstream(spec, baseDir, undefined, { signIn: { bearer, quiet: true }, watching }),
      );
      invocation.afterwards(leave);
      return openUpstream(upstream, action, invocation);
    }
    // The listing account's connection never makes a call.
    const running = spec.oauth ? undefined : this.#upstreams.get(action.server);
    if (running?.key === hashOf(spec)) return openUpstream(running.upstream, action, invocation);

    // An undo goes to the server that its call went to, which an earlier manifest may describe.
    const earlier = new Upstream(spec, baseDir);
    invocation.afterwards(() => this.#stop(earlier));
    return openUpstream(earlier, action, invocation);
  }

  /** Stops these servers' connections, so that the next `follow` makes them afresh. */
  forget(servers: string[]): void {
    for (const name of servers) {
      const running = this.#upstreams.get(name);
      this.#upstreams.delete(name);
      if (running) this.#stop(running.upstream);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#accounts.close();
    this.forget([...this.#upstreams.keys()]);
    await Promise.all(this.#closing);
  }

  #stop(upstream: Upstream): void {
    const closing = upstream.close().then(() => void this.#closing.delete(closing));
    this.#closing.add(closing);
  }
}
