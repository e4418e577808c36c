import { randomUUID } from 'node:crypto';
import pg from 'pg';
import type { Log } from '../masking/log.js';
import { sever } from '../postgres/pool.js';

/** `detail` is set only when the change was made in this process. */
type Listener = (detail?: unknown) => void;

const BATCH = 100;
const SAFETY_POLL_MS = 5000;
const HEARTBEAT_MS = 5000;
const ANSWER_MS = 10_000;

/**
 * Tells whoever is waiting that something changed: at once in this process, and through LISTEN/NOTIFY in others,
 * on one connection however many wait. It carries no state, so a lost message only delays the next look.
 */
export class Bus {
  readonly #listeners = new Map<string, Set<Listener>>();
  readonly #self = randomUUID();
  readonly #outgoing = new Set<string>();
  #client?: pg.Client;
  #sending?: Promise<void>;
  #retry?: NodeJS.Timeout;
  #closed = false;

  constructor(
    private readonly connection: pg.ClientConfig,
    private readonly channel: string,
    private readonly log: Log,
    private readonly onLost: () => void,
  ) {}

  async connect(): Promise<void> {
    const client = new pg.Client({ ...this.connection, query_timeout: ANSWER_MS });
    client.on('error', () => undefined);
    client.on('notification', ({ payload = '' }) => {
      const [sender, ...topics] = payload.split(' ');
      if (sender !== this.#self) for (const topic of topics) this.#deliver(topic);
    });
    try {
      await client.connect();
      await client.query(`listen ${pg.escapeIdentifier(this.channel)}`);
    } catch (error) {
      void client.end();
      throw error;
    }
    if (this.#closed) return client.end();
    const heartbeat = setTimeout(
      () => void this.#checkOn(client).then(() => heartbeat.refresh()),
      HEARTBEAT_MS,
    ).unref();
    client.once('end', () => {
      clearTimeout(heartbeat);
      if (!this.#closed) this.onLost();
      this.#reconnect();
    });
    this.#client = client;
    for (const topic of [...this.#listeners.keys()]) this.#deliver(topic);
  }

  /** Returns the function that unsubscribes. */
  subscribe(topic: string, listener: Listener): () => void {
    const listeners = this.#listeners.get(topic) ?? new Set();
    this.#listeners.set(topic, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(topic);
    };
  }

  // Sent after the commit and not inside it: NOTIFY takes a database-wide lock that would queue every commit.
  announce(topic: string, detail?: unknown): void {
    this.#deliver(topic, detail);
    this.#outgoing.add(topic);
    this.#sending ??= this.#send();
  }

  /**
   * Calls `look` whenever `topic` is announced, until it gives a value or the wait ends. With `start`, the
   * first look waits for an announcement, and none that follows from `start` can be missed.
   */
  async waitFor<T>(
    topic: string,
    look: (detail?: unknown) => Promise<T | undefined>,
    { ms, signal, start }: { ms: number; signal?: AbortSignal; start?: () => Promise<unknown> },
  ): Promise<T | undefined> {
    const deadline = Date.now() + ms;
    let news: { detail?: unknown } | undefined = start ? undefined : {};
    let wake = (): void => undefined;
    const hear: Listener = (detail) => {
      news = { detail };
      wake();
    };
    const giveUp = (): void => wake();
    const unsubscribe = this.subscribe(topic, hear);
    signal?.addEventListener('abort', giveUp);
    try {
      await start?.();
      for (;;) {
        if (!news && !signal?.aborted) {
          await new Promise<void>((resolve) => {
            const timer = setTimeout(resolve, Math.min(SAFETY_POLL_MS, deadline - Date.now()));
            wake = () => resolve(clearTimeout(timer));
          });
        }
        const detail = news?.detail;
        news = undefined;
        const found = await look(detail);
        if (found !== undefined || signal?.aborted || Date.now() >= deadline) return found;
      }
    } finally {
      signal?.removeEventListener('abort', giveUp);
      unsubscribe();
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#retry);
    await this.#sending;
    const client = this.#client;
    if (!client) return;
    const timer = setTimeout(sever, HEARTBEAT_MS, client, 'closed');
    await client.end();
    clearTimeout(timer);
  }

  /** A connection that only listens would never learn that its server has gone, or is no longer the primary. */
  async #checkOn(client: pg.Client): Promise<void> {
    const answer = await client
      .query<{ transaction_read_only: string }>('show transaction_read_only')
      .catch(() => undefined);
    if (answer?.rows[0]?.transaction_read_only !== 'off') sever(client, 'no primary answers');
  }

  #deliver(topic: string, detail?: unknown): void {
    for (const listener of [...(this.#listeners.get(topic) ?? [])]) listener(detail);
  }

  async #send(): Promise<void> {
    await new Promise(setImmediate);
    while (this.#outgoing.size > 0) {
      const topics = [...this.#outgoing].slice(0, BATCH);
      for (const topic of topics) this.#outgoing.delete(topic);
      const payload = [this.#self, ...topics].join(' ');
      await this.#client?.query('select pg_notify($1, $2)', [this.channel, payload]).catch(() => undefined);
    }
    this.#sending = undefined;
  }

  #reconnect(): void {
    this.#client = undefined;
    if (this.#closed) return;
    this.log.warn('lost the connection that listens for changes; reconnecting');
    this.#retry = setTimeout(() => void this.connect().catch(() => this.#reconnect()), 1000);
  }
}
