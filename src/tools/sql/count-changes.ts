import type pg from 'pg';
import { lastRows } from '../../postgres/pool.js';

/**
 * The functions behind `pg_stat_xact_user_tables`, which is slower and includes temporary tables. They still hold the
 * counts of earlier transactions on this connection, so only the difference between two readings means anything.
 * Ids from 16384 up are the user's; 1259 and 1249 are pg_class and pg_attribute, and 2995 has a row for each large object.
 */
const READING = `select current_setting('track_counts')::boolean as tracked,
  (select max(oid)::text from pg_class) as "lastId",
  array(select oid::text from pg_class where relpersistence = 't') as temporary,
  exists(select from pg_foreign_table) as "hasForeign",
  (select count(*)::int from pg_cursors where is_holdable) as "lastingCursors",
  (pg_stat_get_xact_tuples_updated(1259) + pg_stat_get_xact_tuples_deleted(1259)
    + pg_stat_get_xact_tuples_inserted(1249) + pg_stat_get_xact_tuples_updated(1249))::text as "schemaChanges",
  (select coalesce(json_agg(counts), '[]') from (
    select oid::text as id, relispartition as "isPartition",
      pg_stat_get_xact_tuples_inserted(oid) as inserted, pg_stat_get_xact_tuples_updated(oid) as updated,
      pg_stat_get_xact_tuples_deleted(oid) as deleted
    from pg_class where (oid >= 16384 or oid = 2995) and relkind in ('r', 'm') and relpersistence <> 't'
  ) as counts where inserted + updated + deleted > 0) as tables`;

/** A table that was dropped has its lock and no row in pg_class. Tables that are new or temporary do not matter. */
const LOCKS = `select
    count(*) filter (where mode = 'AccessExclusiveLock' and relation <= $1::oid and relation <> all($2::oid[])
      and (c.oid is null or relkind in ('r', 'p', 'm', 'f') and relname <> 'toolgate_effects'))::int as altered,
    count(*) filter (where mode = 'RowExclusiveLock' and relkind = 'f')::int as remote,
    count(*) filter (where mode = 'RowExclusiveLock' and relname <> 'toolgate_effects'
      and (relkind in ('r', 'v') or relhastriggers))::int as local
  from pg_locks left join pg_class c on c.oid = relation where pid = pg_backend_pid() and locktype = 'relation'`;

interface TableCounts {
  id: string;
  isPartition: boolean;
  inserted: number;
  updated: number;
  deleted: number;
}

export interface Reading {
  tracked: boolean;
  lastId: string;
  temporary: string[];
  hasForeign: boolean;
  lastingCursors: number;
  schemaChanges: string;
  tables: TableCounts[];
}

/** What Postgres says of a statement. It leaves out cascades, triggers, functions and the writes inside a `with`. */
export interface CommandTag {
  command: string;
  rowCount: number | null;
}

export type Changes = { count: number } | { unknown: string };

/** Runs the SQL `first` on the same trip. */
export async function readCounts(client: pg.ClientBase, first: string): Promise<Reading> {
  const [reading] = await lastRows<Reading>(client, `${first}; ${READING}`);
  if (!reading) throw new Error('the database gave no row counts');
  return reading;
}

function rowsBetween(before: Reading, after: Reading, { command, rowCount }: CommandTag): number {
  const earlier = new Map(before.tables.map((table) => [table.id, table]));
  const sum = (kind: 'inserted' | 'updated' | 'deleted', tables = after.tables): number =>
    tables.reduce((total, table) => total + table[kind] - (earlier.get(table.id)?.[kind] ?? 0), 0);
  const total = sum('inserted') + sum('updated') + sum('deleted');
  if (command !== 'UPDATE') return total;
  // A row that an update moves to another partition is counted as deleted and as inserted, and not as updated.
  const partitions = after.tables.filter(({ isPartition }) => isPartition);
  const notUpdated = Math.max(0, (rowCount ?? 0) - sum('updated'));
  return total - Math.min(sum('inserted', partitions), sum('deleted', partitions), notUpdated);
}

/** How many rows the transaction has inserted, updated and deleted since `before`, or why that cannot be known. */
export async function countChanges(
  client: pg.ClientBase,
  before: Reading,
  query: string,
  tag: CommandTag,
): Promise<Changes> {
  // Deferred triggers write too, and a deferred constraint that fails here is a certain failure, as one at commit is not.
  const after = await readCounts(client, 'set constraints all immediate');
  if (!before.tracked || !after.tracked) return { unknown: 'the database has `track_counts` off' };
  if (after.lastingCursors > before.lastingCursors)
    return { unknown: 'it leaves a cursor to run at the commit' };
  const counted = rowsBetween(before, after, tag);
  const isPlain = /^(INSERT|UPDATE|DELETE|MERGE)$/.test(tag.command);
  const schemaChanged = after.schemaChanges !== before.schemaChanges;
  if (schemaChanged || after.hasForeign) {
    const { rows } = await client.query<{ altered: number; remote: number; local: number }>(LOCKS, [
      before.lastId,
      before.temporary,
    ]);
    const { altered = 0, remote = 0, local = 0 } = rows[0] ?? {};
    if (schemaChanged && altered > 0) return { unknown: 'it truncates, alters or drops a table' };
    // The tag speaks for a foreign table only when that is the statement's own, and only, target.
    const tagged = isPlain && remote === 1 && local === 0 && /^(insert|update|delete)\b/i.test(query);
    if (remote > 0 && !tagged) return { unknown: 'it writes to a foreign table' };
  }
  return { count: Math.max(counted, isPlain ? (tag.rowCount ?? 0) : 0) };
}
