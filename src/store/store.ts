import type pg from 'pg';
import type { Log } from '../masking/log.js';
import { READ_ONLY } from '../postgres/outage.js';
import { WatchedPool } from '../postgres/pool.js';
import { signNewLog } from './audit/log.js';
import { Bus } from './bus.js';
import { connectionTo, DEFAULT_SCHEMA, sessionSettings } from './connection.js';
import { run, type Db } from './db.js';
import { Keyring } from './keyring.js';
import { migrate } from './migrate.js';
import { SecretWatch } from './secret/watch.js';
import { runTransaction, type Tx } from './transaction.js';

export interface StoreOptions {
  databaseUrl: string;
  secret: string;
  previousSecret?: string;
  /** Default `toolgate`. */
  schema?: string;
  /** Default 20. */
  maxConnections?: number;
  log: Log;
}

export type { Tx };

export interface Store extends Db {
  bus: Bus;
  keyring: Keyring;
  secret: SecretWatch;
  transact<T>(work: (tx: Tx) => Promise<T>): Promise<T>;
  /** Rejects unless the database answers, takes writes, and uses a secret that this process has. */
  check(): Promise<void>;
  close(): Promise<void>;
}

const DEADLOCK = '40P01';
const DISK_FULL = '53100';
/** Asks for about a megabyte of new space, and leaves nothing. */
const TRY_DISK =
  'create temp table disk_probe on commit drop as select md5(n::text) from generate_series(1, 20000) n';

/** Connects, migrates, and checks that one of the secrets is the one that this database uses. */
export async function openStore({
  databaseUrl,
  secret,
  previousSecret,
  schema = DEFAULT_SCHEMA,
  maxConnections = 20,
  log,
}: StoreOptions): Promise<Store> {
  const settings = sessionSettings(schema);
  const keyring = new Keyring(secret, previousSecret);
  const connection = connectionTo(databaseUrl);
  await migrate(connection, schema, log).catch((error: NodeJS.ErrnoException) => {
    throw new Error(`cannot open the database at DATABASE_URL: ${error.message || error.code}`, {
      cause: error,
    });
  });

  const pool = new WatchedPool(
    { ...connection, pipeline: true, max: maxConnections, idleTimeoutMillis: 60_000 },
    settings,
  );
  pool.on('error', (error) => {
    // `end()` resolves before the sockets have closed, so a server that is stopped next still reaches them.
    if (!pool.ending) log.warn({ reason: error.message }, 'lost an idle database connection');
  });
  const bus = new Bus(connection, schema, log, () => pool.dropIdle('the connection that listens was lost'));

  let diskWasFull = false;
  // After a fail-over the old primary may stay up, read-only. Only a new connection finds the new one.
  const rethrow = (error: unknown): never => {
    diskWasFull ||= (error as pg.DatabaseError).code === DISK_FULL;
    if ((error as pg.DatabaseError).code === READ_ONLY) pool.dropIdle('the database is read-only');
    throw error;
  };

  const transact = async <T>(work: (tx: Tx) => Promise<T>, triesLeft = 3): Promise<T> => {
    let committed;
    try {
      committed = await runTransaction(await pool.connect(), keyring, work);
    } catch (error) {
      if ((error as pg.DatabaseError).code === DEADLOCK && triesLeft > 1)
        return transact(work, triesLeft - 1);
      return rethrow(error);
    }
    const { result, entries, news } = committed;
    for (const { event, callId, sessionId, tool, rule, actor } of entries) {
      log.info({ call_id: callId, session_id: sessionId, tool, rule, actor }, event);
    }
    for (const [topic, detail] of news) bus.announce(topic, detail);
    return result;
  };

  const db: Db = {
    query: <Row>(text: string, values?: unknown[]) => run<Row>(pool, text, values).catch(rethrow),
    send: (text, values, check) => store.query(text, values).then((rows) => check?.(rows)),
  };
  const store: Store = {
    ...db,
    bus,
    keyring,
    secret: new SecretWatch(db, keyring),
    transact,
    async check() {
      keyring.check();
      const [row] = await store.query<{ readOnly: string }>(
        `select current_setting('transaction_read_only') as read_only`,
      );
      if (row?.readOnly !== 'off')
        rethrow(Object.assign(new Error('the database is read-only'), { code: READ_ONLY }));
      // A full disk still answers reads. Only a write finds out, so one is tried from the first refusal until it works.
      if (diskWasFull)
        diskWasFull = await store.query(TRY_DISK).then(
          () => false,
          (error: pg.DatabaseError) => error.code === DISK_FULL,
        );
      if (diskWasFull) throw new Error("the database's disk is full");
    },
    async close() {
      await store.secret.stop();
      await Promise.all([bus.close(), pool.close()]);
    },
  };
  try {
    await store.secret.start(bus);
    await signNewLog(store, keyring);
    await bus.connect();
  } catch (error) {
    await store.close();
    throw error;
  }
  return store;
}
