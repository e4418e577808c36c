import type pg from 'pg';
import type { Json } from '../../policy/values/json.js';
import type { Database } from '../../policy/manifest/actions.js';
import { isOutage } from '../../postgres/outage.js';
import { lastRows, PEER, sever, WatchedPool, type Peer } from '../../postgres/pool.js';
import { unavailable, type ActionOf, type Invocation, type Line, type Opened } from '../invocation.js';
import type { Outcome } from '../outcome.js';
import { connectionTo } from './check.js';
import { actAs, findEffectsTable } from './effects-table.js';
import { failedAtCommit, failedBeforeCommit, failedToConnect, isDemoted } from './faults.js';
import { valuesOf } from './parameters.js';
import { previewWrite, read, write, type Statement } from './statement.js';
import { fence, writeOnce } from './write-once.js';

const FENCED = unavailable('no attempt committed', {
  outage: true,
  neverRan: true,
  note: 'The write was interrupted, and the database confirms that it changed nothing.',
});

type Session = Statement & { pool: WatchedPool; client: pg.PoolClient };

/** Opens a transaction as the tool's role. Gives how far the connection's time zone is ahead of UTC, in milliseconds. */
async function begin({ pool, client, action, invocation }: Session): Promise<number> {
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

/** Runs the statement to the end of its transaction. `commit` ends that of a write. */
async function execute(session: Session, commit: () => Promise<unknown>): Promise<Json | undefined> {
  const { client, action, invocation } = session;
  const rolledBack = <T>(value: T): Promise<T> => client.query('rollback').then(() => value);
  if (action.mode === 'read') return rolledBack(await read(client, session));
  if (action.mode === 'preview')
    return previewWrite(async () => {
      const utcOffsetMs = await begin(session);
      // Nobody should be asked to approve a write that could not be recorded.
      await findEffectsTable(client, action.database?.role);
      return rolledBack({ ...(await write(client, session)), utcOffsetMs });
    });
  const value = await (invocation.fence ? fence : writeOnce)(client, session);
  await commit();
  return value;
}

async function openTransaction(session: Session): Promise<Opened> {
  const { pool, client, action, invocation } = session;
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
  const done = (value?: Json): Outcome => (
    (ended = true),
    value === undefined ? FENCED : { kind: 'done', value }
  );
  const line: Line = { kind: 'open', send: () => execute(session, commit).then(done, fail) };
  // Behind a pooler it is `begin` that queues, so the wait for a connection ends only after it.
  return action.mode === 'preview' ? line : begin(session).then(() => line, fail);
}

export class SqlBackend {
  readonly #pools = new Map<string, WatchedPool>();

  async open(action: ActionOf<'sql'>, invocation: Invocation): Promise<Opened> {
    if (!action.database) return unavailable('the manifest has no `databases` entry for this query');
    const statement = { action, invocation, params: valuesOf(action.params, invocation) };
    const pool = this.#poolFor(action.database);
    return pool.connect().then((client) => openTransaction({ ...statement, pool, client }), failedToConnect);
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
