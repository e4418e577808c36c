import { setTimeout as sleep } from 'node:timers/promises';
import type { McpServer } from '../../policy/manifest/actions.js';
import { Connection, type ListedTool } from './connection.js';
import { outage, ServerUnusable, troubleOf, type Trouble } from './trouble.js';
import type { SignIn } from './remote.js';

export interface Watcher {
  /** Gets each listing before any call follows it, and answers with the tools that must not be called. */
  listed(tools: ListedTool[]): Promise<string[]>;
  /** Hears what is wrong with the server, or that nothing is. */
  found(trouble: Trouble | undefined): Promise<void>;
  /** The token with which a server that has `oauth` is listed. */
  signIn?: SignIn;
}

/** Makes an `Upstream` one account's. What it lists goes nowhere, and it does nothing by itself. */
export interface AsAccount {
  signIn: SignIn;
  /** The connection that watches the server's tools for everyone. */
  watching(): Upstream | undefined;
}

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 30_000;
const LONGEST_ASKED_MS = 600_000;
/** A server that stayed up this long starts its back-off afresh. */
const STEADY_MS = 10_000;
/** A call waits for a restart that is due this soon, and otherwise fails at once. */
const WORTH_WAITING_MS = 1000;
const RELIST_MS = 60_000;

/** One server, kept connected: it is started again with back-off, and its tools are listed each time. */
export class Upstream {
  #connection?: Connection;
  #ready?: Promise<Connection>;
  #listing: Promise<unknown> = Promise.resolve();
  #queued?: Promise<void>;
  #held = new Set<string>();
  #down = { failures: 0, until: 0, trouble: outage('it is being stopped') };
  /** What shows only in a call, by tool. Some servers list their tools to anyone. */
  readonly #complaints = new Map<string, Trouble>();
  #upSince = Infinity;
  #timer?: NodeJS.Timeout;
  #closed = false;
  readonly #closing = new Set<Promise<void>>();

  constructor(
    private readonly spec: McpServer,
    private readonly baseDir: string,
    private readonly watcher?: Watcher,
    private readonly account?: AsAccount,
  ) {}

  /** Throws when the server is down, in which case nothing has been sent to it. */
  async connection(): Promise<Connection> {
    const pause = this.#ready ? 0 : this.#down.until - Date.now();
    if (pause > WORTH_WAITING_MS) {
      const { trouble } = this.#down;
      const left = trouble.signs.retryAfterMs === undefined ? {} : { retryAfterMs: pause };
      throw new ServerUnusable({ ...trouble, signs: { ...trouble.signs, ...left } });
    }
    if (pause > 0) await sleep(pause);
    return this.#connect();
  }

  /** Waits for a listing that is under way, so that a change which the server has announced is never outrun. */
  async isHeld(connection: Connection, tool: string): Promise<boolean> {
    // It may have been accepted since the last listing.
    await (this.#held.has(tool) ? this.#list(connection) : this.#listing);
    if (connection !== this.#connection) throw new ServerUnusable(this.#down.trouble);
    const watching = this.account?.watching();
    if (!watching) return this.#held.has(tool);
    const theirs = watching.#connection;
    await (theirs && watching.#held.has(tool)
      ? watching.#list(theirs).catch(() => undefined)
      : watching.#listing);
    return watching.#held.has(tool);
  }

  /** Gives up on a connection. The next is made after a pause that doubles with each failure in a row. */
  drop(connection: Connection, trouble: Trouble): void {
    if (connection !== this.#connection) return;
    this.#retire(connection);
    if (this.#closed) return;
    const failures = Date.now() - this.#upSince > STEADY_MS ? 0 : this.#down.failures;
    const pause = Math.min(FIRST_PAUSE_MS * 2 ** failures, LONGEST_PAUSE_MS);
    const asked = Math.min(trouble.signs.retryAfterMs ?? 0, LONGEST_ASKED_MS);
    // Trying a remote server starts no process, so a call need not sit out the back-off.
    const forCalls = this.spec.url ? Math.min(pause, WORTH_WAITING_MS) : pause;
    this.#down = { failures: failures + 1, until: Date.now() + Math.max(forCalls, asked), trouble };
    this.#upSince = Infinity;
    void this.watcher?.found(trouble);
    this.#after(Math.max(pause, asked), () => this.#connect());
  }

  /** A server that answers calls is healthy, however young it is. */
  answered(tool: string): void {
    this.#down.failures = 0;
    if (this.#complaints.delete(tool)) void this.#report();
  }

  /** Stands until that tool answers a call. */
  complain(tool: string, trouble: Trouble): void {
    this.#complaints.set(tool, trouble);
    void this.#report();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    if (this.#connection) this.#retire(this.#connection);
    await Promise.all([...this.#closing, this.#listing]);
  }

  async #report(): Promise<void> {
    const all = [...this.#complaints.values()];
    if (this.#connection)
      await this.watcher?.found(all.find(({ state }) => state === 'unauthorized') ?? all.at(-1));
  }

  #retire(connection: Connection): void {
    [this.#connection, this.#ready, this.#queued] = [undefined, undefined, undefined];
    const closing = connection.close().then(() => void this.#closing.delete(closing));
    this.#closing.add(closing);
  }

  #after(ms: number, work: () => Promise<unknown>): void {
    clearTimeout(this.#timer);
    if (!this.#closed && !this.account)
      this.#timer = setTimeout(() => void work().catch(() => undefined), ms).unref();
  }

  #connect(): Promise<Connection> {
    if (this.#closed) return Promise.reject(new ServerUnusable(outage('it is being stopped')));
    return (this.#ready ??= this.#open());
  }

  async #open(): Promise<Connection> {
    const events = {
      onToolsChanged: () => void (this.account ?? this.#list(connection).catch(() => undefined)),
      onClosed: () => this.drop(connection, outage(connection.lastWords || 'the connection closed')),
    };
    const { signIn } = this.account ?? this.watcher ?? {};
    const connection: Connection = new Connection(this.spec, this.baseDir, events, signIn);
    this.#connection = connection;
    try {
      await connection.open();
    } catch (error) {
      const trouble = troubleOf(error, connection);
      this.drop(connection, trouble);
      throw new ServerUnusable(trouble);
    }
    await this.#list(connection);
    this.#upSince = Date.now();
    return connection;
  }

  /** One at a time, and a burst of announcements shares one. A server whose tools cannot be checked is not called. */
  #list(connection: Connection): Promise<void> {
    if (connection !== this.#connection) return Promise.reject(new ServerUnusable(this.#down.trouble));
    if (this.#queued) return this.#queued;
    const listing = this.#listing.then(async () => {
      if (this.#queued === listing) this.#queued = undefined;
      try {
        const tools = await connection.listTools();
        if (connection !== this.#connection) throw new Error('the connection closed');
        this.#held = new Set(await this.watcher?.listed(tools));
        if (connection !== this.#connection) return;
        this.#after(RELIST_MS, () => this.#list(connection));
        await this.#report();
      } catch (error) {
        const found = troubleOf(error, connection);
        // A listing is also how an idle connection learns that its server restarted and forgot the session.
        const forgotten = found.state === 'misconfigured' && this.#upSince < Infinity;
        const reason = `its tools cannot be listed: ${found.reason}`;
        const trouble = forgotten ? outage(reason) : { ...found, reason };
        this.drop(connection, trouble);
        throw new ServerUnusable(trouble);
      }
    });
    this.#listing = listing.catch(() => undefined);
    return (this.#queued = listing);
  }
}
