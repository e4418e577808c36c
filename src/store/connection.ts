import pg from 'pg';
import { lastRows } from '../postgres/pool.js';

const OLDEST_VERSION = 13;

export const DEFAULT_SCHEMA = 'toolgate';

/** No setting travels with the request to connect: a pooler would refuse it, and `options` in the URL would replace it. */
export function connectionTo(databaseUrl: string): pg.ClientConfig {
  return {
    connectionString: databaseUrl,
    application_name: 'toolgate',
    connectionTimeoutMillis: 10_000,
    keepAlive: true,
    query_timeout: 35_000,
  };
}

/** SQL that sets all that the ledger's statements rely on, whatever the defaults of the server, the database or the user. */
export function sessionSettings(schema: string): string {
  if (!/^[a-z_][a-z0-9_]{0,62}$/.test(schema))
    throw new Error('TOOLGATE_SCHEMA must be lower-case letters, digits and `_`');
  return [
    `set search_path = ${pg.escapeIdentifier(schema)}`,
    // A cap is checked by taking a lock and then counting. Under a stricter level the count would be from before the lock.
    `set default_transaction_isolation = 'read committed'`,
    `set datestyle = 'ISO, MDY'`,
    `set intervalstyle = 'postgres'`,
    `set time zone 'UTC'`,
    'set extra_float_digits = 1',
    'set standard_conforming_strings = on',
    'set statement_timeout = 30000',
    'set lock_timeout = 0',
    // A frozen process must not keep its locks.
    'set idle_in_transaction_session_timeout = 15000',
    // A claim that a crash takes back would let its effect happen again.
    `select set_config('synchronous_commit', 'on', false) where current_setting('synchronous_commit') = 'off'`,
  ].join('; ');
}

async function open(connection: pg.ClientConfig): Promise<pg.Client> {
  const client = new pg.Client(connection).on('error', () => undefined);
  await client.connect();
  return client;
}

async function serverProcess(client: pg.Client): Promise<number | undefined> {
  // Some proxies keep a client on one server process only once it has set something.
  const query = `set application_name = 'toolgate'; select pg_backend_pid() as pid`;
  return (await lastRows<{ pid: number }>(client, query))[0]?.pid;
}

/** A pooler in transaction mode gives two clients one server process, or one client two. */
async function keepsItsSession(client: pg.Client, connection: pg.ClientConfig): Promise<boolean> {
  const other = await open(connection);
  try {
    const own = await serverProcess(client);
    // Not by turns: a pooler that hands out two server processes in turn would give each client the same one each time.
    for (const asking of [client, other, client])
      if (((await serverProcess(asking)) === own) !== (asking === client)) return false;
    return true;
  } finally {
    await other.end();
  }
}

/** One connection with the ledger's settings. Throws, saying what to change, for a server that cannot hold the ledger. */
export async function connectChecked(connection: pg.ClientConfig, schema: string): Promise<pg.Client> {
  const settings = sessionSettings(schema);
  const client = await open(connection);
  try {
    const [{ version = 0, readOnly = false } = {}] = await lastRows<{ version: number; readOnly: boolean }>(
      client,
      `select current_setting('server_version_num')::int / 10000 as version,
              current_setting('transaction_read_only')::boolean as "readOnly"`,
    );
    if (version < OLDEST_VERSION)
      throw new Error(`it is Postgres ${version}, and Toolgate needs ${OLDEST_VERSION} or later`);
    if (readOnly) throw new Error('it is read-only; name the primary, and a user that may write');
    if (!(await keepsItsSession(client, connection)))
      throw new Error('it is behind a pooler in transaction mode; use session mode, or connect directly');
    await client.query(settings);
    return client;
  } catch (error) {
    await client.end();
    throw error;
  }
}
