import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import pg from 'pg';
import type { Log } from '../masking/log.js';
import { connectChecked } from './connection.js';

const FOLDER = fileURLToPath(new URL('./migrations', import.meta.url));
const quiet = (): void => undefined;

/** Every statement on a table queues behind a migration that waits for it, so a migration waits only this long at a time. */
const LOCK_TIMEOUT_MS = 1000;
const PAUSE_MS = 2000;
const GIVE_UP_MS = 10 * 60_000;
const LOCK_NOT_HAD = ['55P03', '40P01'];

export function knownMigrations(): string[] {
  return readdirSync(FOLDER).map((file) => file.replace(/\.sql$/, ''));
}

export interface SchemaState {
  exists: boolean;
  applied: number;
  pending: number;
  /** What is wrong with a ledger that is in use, and so must still open. */
  warning?: string;
}

/** In another encoding, the outcome of a call whose result holds an emoji cannot be recorded. SQL_ASCII takes any bytes. */
async function encodingProblem(client: pg.ClientBase): Promise<string | undefined> {
  const { rows } = await client.query<{ server_encoding: string }>('show server_encoding');
  const encoding = rows[0]?.server_encoding ?? 'UTF8';
  return ['UTF8', 'SQL_ASCII'].includes(encoding)
    ? undefined
    : `the database's encoding is ${encoding}, which cannot hold all text; use one that was created with ENCODING 'UTF8'`;
}

/** Throws for a schema from a newer release, one that needs a change which this user may not make, and a new one that could not hold all text. */
export async function inspectSchema(client: pg.ClientBase, schema: string): Promise<SchemaState> {
  const { rows } = await client.query<{ exists: boolean; usable: boolean; open: boolean; migrated: boolean }>(
    `select n.oid is not null as exists, coalesce(has_schema_privilege(n.oid, 'usage'), true) as usable,
            coalesce(has_schema_privilege(n.oid, 'create'), has_database_privilege(current_database(), 'create')) as open,
            exists(select from pg_class where relnamespace = n.oid and relname = 'migrations') as migrated
     from (select) as one left join pg_namespace n on nspname = $1`,
    [schema],
  );
  const { exists = false, usable, open, migrated } = rows[0] ?? {};
  const { rows: applied } =
    migrated && usable
      ? await client.query<{ name: string }>(`select name from ${pg.escapeIdentifier(schema)}.migrations`)
      : { rows: [] };
  const known = knownMigrations();
  const unknown = applied.find(({ name }) => !known.includes(name));
  if (unknown)
    throw new Error(`the database was migrated by a newer Toolgate (${unknown.name}); upgrade this one`);
  const pending = known.length - applied.length;
  if (pending > 0 && !(usable && open)) {
    throw new Error(
      exists
        ? `its user cannot create tables in the schema \`${schema}\`; grant it USAGE and CREATE there`
        : `its user cannot create a schema; grant it CREATE on the database, or make it the owner of a schema \`${schema}\``,
    );
  }
  const warning = await encodingProblem(client);
  if (warning && applied.length === 0) throw new Error(warning);
  return { exists, applied: applied.length, pending, warning };
}

/** Brings the schema up to date. Safe when several processes start at once. */
export async function migrate(connection: pg.ClientConfig, schema: string, log: Log): Promise<void> {
  const client = await connectChecked({ ...connection, query_timeout: undefined }, schema);
  try {
    await client.query('set statement_timeout = 0');
    await client.query('select pg_advisory_lock(hashtext($1))', [`toolgate migrations ${schema}`]);
    const { exists, pending, warning } = await inspectSchema(client, schema);
    if (warning) log.warn(warning);
    if (pending === 0) return;
    // Even with `if not exists`, this takes a privilege that the owner of a ready-made schema may lack.
    if (!exists) await client.query(`create schema ${pg.escapeIdentifier(schema)}`);
    await client.query(`set lock_timeout = ${LOCK_TIMEOUT_MS}`);
    const deadline = Date.now() + GIVE_UP_MS;
    while (!(await applyPending(client, schema))) {
      const problem = `a long transaction holds a table in \`${schema}\` that a migration must change`;
      if (Date.now() > deadline) throw new Error(`${problem}; find it in pg_stat_activity and end it`);
      log.warn(`${problem}; trying again`);
      await sleep(PAUSE_MS);
    }
  } finally {
    await client.end();
  }
}

/** False when a lock could not be had, and so nothing was applied. */
async function applyPending(client: pg.Client, schema: string): Promise<boolean> {
  const { runner } = await import('node-pg-migrate');
  try {
    await runner({
      dbClient: client,
      dir: FOLDER,
      direction: 'up',
      schema,
      migrationsTable: 'migrations',
      singleTransaction: true,
      noLock: true,
      logger: { info: quiet, warn: quiet, error: quiet },
    });
    return true;
  } catch (error) {
    if (LOCK_NOT_HAD.includes((error as pg.DatabaseError).code ?? '')) return false;
    throw error;
  }
}
