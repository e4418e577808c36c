// Reads what the two databases hold: Toolgate's ledger and audit log, and the SQL tool's own table.
import pg from 'pg';

const ms = (column) => `floor(extract(epoch from ${column}) * 1000)::float8`;

async function query(url, ...statements) {
  const client = new pg.Client({ connectionString: url, options: '-c search_path=public,toolgate' });
  client.on('error', () => undefined);
  await client.connect();
  try {
    const results = [];
    for (const statement of statements) results.push((await client.query(statement)).rows);
    return results;
  } finally {
    await client.end();
  }
}

/** The table has no unique key, so a statement that ran twice shows twice. */
export async function createTargetDatabase(databaseUrl) {
  await query(databaseUrl, 'create database target');
  const url = Object.assign(new URL(databaseUrl), { pathname: '/target' }).href;
  await query(
    url,
    'create table entries (kind text, key text, ref text, cents integer, at timestamptz default clock_timestamp())',
  );
  return url;
}

export async function countOpen(databaseUrl) {
  const [[{ open }]] = await query(
    databaseUrl,
    `select ((select count(*) from calls where state in ('received', 'pending_approval', 'ready', 'executing'))
           + (select count(*) from rollbacks where finished_at is null))::int as open`,
  );
  return open;
}

export async function readLedger(databaseUrl) {
  const [calls, rollbacks, audit] = await query(
    databaseUrl,
    `select id, tool, state, undo_state as "undoState", attempt, request->'args'->>'ref' as ref, error->>'code' as code,
            ${ms('created_at')} as "createdAt", ${ms('finished_at')} as "finishedAt" from calls`,
    'select id, target, finished_at is not null as finished from rollbacks',
    `select call_id as call, event, actor, data::json, ${ms('at')} as at from audit order by position, seq`,
  );
  const [joins] = await query(databaseUrl, 'select id, call_id as call from joins');
  return { calls, joins, rollbacks, audit };
}

/** The target's whole record: what reached it over HTTP, and what was committed to its table. */
export async function readTarget({ deliveries, effects, undos }, targetDatabaseUrl, tool) {
  const [rows] = await query(
    targetDatabaseUrl,
    `select kind, key, ref, cents, ${ms('at')} as at from entries`,
  );
  const those = (wanted) =>
    rows.flatMap(({ kind, ...entry }) => (kind === wanted ? [{ ...entry, tool }] : []));
  return { deliveries, effects: [...effects, ...those('run')], undos: [...undos, ...those('undo')] };
}
