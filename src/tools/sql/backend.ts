import type pg from 'pg';
import type { Json } from '../../policy/values/json.js';
import type { Database } from '../../policy/manifest/actions.js';
import { isOutage } from '../../postgres/outage.js';
import { lastRows, PEER, sever, WatchedPool, type Peer } from '../../postgres/pool.js';
import { unsendable, type ActionOf, type Invocation, type Line, type Opened } from '../invocation.js';
import type { Outcome } from '../outcome.js';
import { connectionTo } from './check.js';
import { actAs, findEffectsTable } from './effects-table.js';
import { failedAtCommit, failedBeforeCommit, failedToConnect, isDemoted } from './faults.js';
import { valuesOf } from './parameters.js';
import { previewWrite } from './preview.js';
import { read, write, type Statement } from './statement.js';
import { fence, writeOnce } from './write-once.js';

const FENCED: Outcome = {
  kind: 'failed',
  code: 'unavailable',
  outage: true,
  neverRan: true,
  note: 'The write was interrupted, and the database confirms that it changed nothing.',
  detail: 'no attempt committed',
};

/** Opens a transaction as the tool's role. Gives how far the connection's time zone is ahead of UTC, in milliseconds. */
async function begin(
  pool: WatchedPool,
  client: pg.PoolClient,
  { action, invocation }: Statement,
): Promise<number> {
  invocation.context.signal.throwIfAborted();
  // Just under the deadline, so that Postgres says for certain that it stopped before the caller gives up.
  const limit = Math.max(1, Math.floor((invocation.deadline - Date.now()) * 0.9));
  // A fence waits for an earlier attempt, and must then see what that committed.
  const kind =
    action.mode === 'read' ? 'read only' : invocation.fence ? 'isolation level read committed' : '';
  // `iso` is how dates are written out. The order of day and month in what is read stays the connection's own.
  // With `extra_float_digits` under 1, floats would come back rounded, and an undo would restore another value.
  const [session] = await lastRows<Peer & { ahead: number; flush: string }>(
    client,
    `begin ${kind}; set local statement_timeout = ${limit};
     set local idle_in_transaction_session_timeout = ${limit + 1000}; set local datestyle = iso;
     set local extra_float_digits = 1;
     ${actAs(action.database?.role)}; select ${PEER}, extract(timezone from now())::int as ahead,
       current_setting('synchronous_commit') as flush`,
  );
  if (session) pool.setPeer(client, session);
  // With it off, a crash could lose a write that was reported as made. Some databases forbid `set_config`.
  if (action.mode === 'write' && session?.flush === 'off')
    await client.query('set local synchronous_commit = local');
  return (session?.ahead ?? 0) * 1000;
}

/** Runs the statement to the end of the transaction that `begin` opened. `commit` ends that of a write. */
async function execute(
  client: pg.PoolClient,
  statement: Statement,
  commit: () => Promise<unknown>,
): Promise<Outcome> {
  if (statement.action.mode === 'read') {
    const value = await read(client, statement);
    await client.query('rollback');
    return { kind: 'done', value };
  }
  const value = await (statement.invocation.fence ? fence : writeOnce)(client, statement);
  await commit();
  return value === undefined ? FENCED : { kind: 'done', value };
}

async function preview(pool: WatchedPool, client: pg.PoolClient, statement: Statement): Promise<Outcome> {
  const value = await previewWrite(async () => {
    const utcOffsetMs = await begin(pool, client, statement);
    // Nobody should be asked to approve a write that could not be recorded.
    await findEffectsTable(client, statement.action.database?.role);
    const rows = await write(client, statement);
    await client.query('rollback');
    return { ...rows, utcOffsetMs };
  });
  return { kind: 'done', value };
}

async function openTransaction(
  pool: WatchedPool,
  client: pg.PoolClient,
  statement: Statement,
): Promise<Opened> {
  const { action, invocation } = statement;
  const { signal } = invocation.context;
  const giveUp = (): void => sever(client, 'the time is up');
  signal.addEventListener('abort', giveUp);
  let [committing, ended] = [false, false];
  invocation.afterwards(() => {
    signal.removeEventListener('abort', giveUp);
    // Closing the connection rolls back whatever it has open.
    client.release(!ended);
  });
  const commit = (): Promise<unknown> => {
    signal.throwIfAborted();
    committing = true;
    return client.query('commit');
  };
  const fail = (error: unknown): Outcome => {
    if (isOutage(error) || isDemoted(error, action))
      pool.dropIdle('another connection to this database failed');
    return committing ? failedAtCommit(error) : failedBeforeCommit(error, action, invocation);
  };
  const previews = action.mode === 'preview';
  const work = (): Promise<Outcome> =>
    previews ? preview(pool, client, statement) : execute(client, statement, commit);
  const line: Line = { kind: 'open', send: () => work().then((outcome) => ((ended = true), outcome), fail) };
  // Behind a pooler it is `begin` that queues, so the wait for a connection ends only after it.
  return previews ? line : begin(pool, client, statement).then(() => line, fail);
}

export class SqlBackend {
  readonly #pools = new Map<string, WatchedPool>();

  async open(action: ActionOf<'sql'>, invocation: Invocation): Promise<Opened> {
    const { database } = action;
    if (!database)
      return {
        kind: 'failed',
        code: 'unavailable',
        detail: 'the manifest has no `databases` entry for this query',
      };
    let params: Json[];
    try {
      params = valuesOf(action.params, invocation);
    } catch (error) {
      return unsendable(error);
    }
    const pool = this.#poolFor(database);
    let client: pg.PoolClient;
    try {
      client = await connectInTime(pool, invocation.context.signal);
    } catch (error) {
      return failedToConnect(error);
    }
    return openTransaction(pool, client, { action, invocation, params });
  }

  async close(): Promise<void> {
    await Promise.all([...this.#pools.values()].map((pool) => pool.close()));
  }

  #poolFor(database: Database): WatchedPool {
    const pool =
      this.#pools.get(database.url) ??
      new WatchedPool({ ...connectionTo(database), max: database.max_connections });
    this.#pools.set(database.url, pool);
    return pool;
  }
}

/** Rejects when `signal` aborts, while it is still certain that nothing was sent. */
function connectInTime(pool: WatchedPool, signal: AbortSignal): Promise<pg.PoolClient> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(new Error('no connection was had in time'));
    signal.addEventListener('abort', giveUp);
    void pool
      .connect()
      .then((client) => (signal.aborted ? (client.release(), giveUp()) : resolve(client)), reject)
      .finally(() => signal.removeEventListener('abort', giveUp));
  });
}
