import { LRUCache } from 'lru-cache';
import type { Bearer } from './remote.js';
import type { Upstream } from './upstream.js';

const MOST = 500;
const IDLE_MS = 10 * 60_000;

interface Entry {
  upstream: Upstream;
  token: string;
  calls: number;
  retired: boolean;
}

/** A connection for each account, because a server keeps a session's state, and may tie it to the user who began it. */
export class AccountSessions {
  readonly #entries = new LRUCache<string, Entry>({
    max: MOST,
    ttl: IDLE_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: (entry) => {
      entry.retired = true;
      if (entry.calls === 0) this.stop(entry.upstream);
    },
  });

  constructor(private readonly stop: (upstream: Upstream) => void) {}

  /** `open` makes the connection if there is none. Its requests carry the account's latest token. */
  use(
    { key, token }: { key: string; token: string },
    open: (latest: Bearer) => Upstream,
  ): { upstream: Upstream; leave: () => void } {
    const entry: Entry = this.#entries.get(key) ?? {
      // After a 401 the request goes through the door again.
      upstream: open((rejected) => Promise.resolve(rejected ?? entry.token)),
      token,
      calls: 0,
      retired: false,
    };
    this.#entries.set(key, entry);
    entry.token = token;
    entry.calls++;
    const { upstream } = entry;
    return { upstream, leave: () => void (--entry.calls === 0 && entry.retired && this.stop(upstream)) };
  }

  close(): void {
    this.#entries.clear();
  }
}
