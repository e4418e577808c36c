import pg from 'pg';
import Cursor from 'pg-cursor';
import { valueOf } from '../policy/cel/expression.js';
import { canonicalJson, isObject, type Json, type JsonObject } from '../policy/json.js';
import type { Database } from '../policy/manifest/actions.js';
import { timedOut, unsendable, type ActionOf, type Invocation } from './invocation.js';
import { describeError, MAX_RESULT_BYTES, type Fault, type Outcome } from './outcome.js';
import { bindable, exactTypes } from './sql-types.js';

const EFFECTS_TABLE =
  'create table if not exists toolgate_effects (key text primary key, result text, created_at timestamptz not null default now())';

interface Statement {
  action: ActionOf<'sql'>;
  params: Json[];
  invocation: Invocation;
  /** Set once a write has found that its key is new. */
  keyIsNew?: boolean;
}

type Rows = { rows: JsonObject[]; affected?: number; truncated?: true };

/** A refusal in Toolgate's own words. The transaction is rolled back. */
class OverLimit extends Error {}

/** A write that reached its commit after its deadline. The transaction is rolled back. */
class TooLate extends Error {}

async function fetchRows(client: pg.PoolClient, statement: Statement): Promise<Rows> {
  const { action } = statement;
  const params = await bindable(client, action, statement.params);
  // A cursor always uses the extended protocol: one statement, bound values, and no more rows than are asked for.
  const cursor = client.query(new Cursor<JsonObject>(action.query, params, { types: exactTypes }));
  const [rows, count] = await new Promise<[JsonObject[], number | null]>((resolve, reject) => {
    cursor.read(action.maxRows + 1, (error, found, result) =>
      error ? reject(error) : resolve([found, result.rowCount]),
    );
  });
  await cursor.close();
  if (action.mode === 'read')
    return rows.length > action.maxRows ? { rows: rows.slice(0, -1), truncated: true } : { rows };
  const affected = Math.max(count ?? 0, rows.length);
  if (affected > action.maxRows)
    throw new OverLimit(`It would change more than the limit of ${action.maxRows} rows.`);
  return { affected, rows };
}

/** The key commits with the effect, so a second attempt finds the first one's result and does nothing. */
async function writeOnce(client: pg.PoolClient, statement: Statement): Promise<Json> {
  const { context, preview } = statement.invocation;
  const key = [context.idempotencyKey];
  const claim = await client.query(
    'insert into toolgate_effects (key) values ($1) on conflict do nothing',
    key,
  );
  if (claim.rowCount === 0) {
    const earlier = await client.query<{ result: string }>(
      'select result from toolgate_effects where key = $1',
      key,
    );
    return JSON.parse(earlier.rows[0]?.result ?? 'null') as Json;
  }
  statement.keyIsNew = true;
  const value = await fetchRows(client, statement);
  if (
    isObject(preview) &&
    Array.isArray(preview.rows) &&
    typeof preview.affected === 'number' &&
    (value.affected ?? 0) > preview.affected
  ) {
    throw new OverLimit(
      `It would now change ${value.affected} rows, and its preview showed ${preview.affected}.`,
    );
  }
  const text = JSON.stringify(value);
  if (Buffer.byteLength(text) > MAX_RESULT_BYTES)
    throw new OverLimit('Its result would be over the limit of 16 MiB.');
  await client.query('update toolgate_effects set result = $2 where key = $1', [...key, text]);
  // Held up before it took the key, it may have been overtaken by an attempt that reported a failure for certain.
  if (Date.now() >= statement.invocation.deadline) throw new TooLate();
  return value;
}

/** The present time in a column too coarse for two runs in a row to differ. */
function isCoarseNow(cell: Json): boolean {
  if (typeof cell !== 'string' || !/^\d{4}-\d\d-\d\dT[\d:]{8}(\.\d{1,3})?Z?$/.test(cell)) return false;
  return Math.abs(Date.parse(cell.replace(/Z?$/, 'Z')) - Date.now()) < 2000;
}

/** Serial ids and clock readings differ on every run, and would make an approved preview never match again. */
function withoutVolatile(first: Rows, second: Rows): Rows {
  const steady = (row: JsonObject, again: JsonObject = {}): JsonObject =>
    Object.fromEntries(
      Object.entries(row).map(([name, cell]) => [
        name,
        canonicalJson(cell) === canonicalJson(again[name]) && !isCoarseNow(cell)
          ? cell
          : '(set when it runs)',
      ]),
    );
  return { ...first, rows: first.rows.map((row, index) => steady(row, second.rows[index])) };
}

function faultOf(error: unknown, timeoutMs: number): Extract<Outcome, Fault> {
  const detail = describeError(error);
  if (error instanceof OverLimit)
    return { kind: 'failed', code: 'resource_limit', note: `${error.message} Nothing was changed.`, detail };
  const { code = '', message } = error as Partial<pg.DatabaseError>;
  if (code === '57014' || error instanceof TooLate) return { ...timedOut(timeoutMs), kind: 'failed' };
  // Any other answer from the server, short of one that ends the connection, means that it rolled back.
  if (error instanceof pg.DatabaseError && !/^(08|57P|25P03|53300)/.test(code)) {
    return { kind: 'failed', code: 'tool_error', detail, said: code === 'P0001' ? message : undefined };
  }
  return { kind: 'unknown', code: 'unavailable', note: 'The connection to the database broke.', detail };
}

export class SqlBackend {
  readonly #pools = new Map<string, { pool: pg.Pool; hasEffectsTable?: true }>();

  async run(action: ActionOf<'sql'>, invocation: Invocation): Promise<Outcome> {
    const { database } = action;
    if (!database)
      return {
        kind: 'failed',
        code: 'unavailable',
        detail: 'the manifest has no `databases` entry for this query',
      };
    let statement: Statement;
    try {
      statement = {
        action,
        invocation,
        params: action.params.map((param) => valueOf(param, invocation.scope)),
      };
      if (statement.params.flat().some((param) => typeof param === 'string' && !param.isWellFormed()))
        throw new Error('a value is not valid Unicode');
    } catch (error) {
      return unsendable(error);
    }

    const source = this.#sourceFor(database);
    let client: pg.PoolClient;
    try {
      client = await source.pool.connect();
    } catch (error) {
      return {
        kind: 'failed',
        code: 'unavailable',
        note: 'The database could not be reached.',
        detail: describeError(error),
      };
    }
    try {
      if (action.mode === 'write') source.hasEffectsTable ??= await ensureEffectsTable(client);
      const value = await this.#execute(client, statement, database);
      client.release();
      return { kind: 'done', value };
    } catch (error) {
      source.hasEffectsTable = undefined;
      // Closing the connection rolls back whatever it had open.
      client.release(true);
      return { ...faultOf(error, invocation.timeoutMs), neverRan: statement.keyIsNew };
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#pools.values()].map(({ pool }) => pool.end()));
  }

  async #execute(client: pg.PoolClient, statement: Statement, { role }: Database): Promise<Json> {
    const { action, invocation } = statement;
    const inTransaction = async <T>(work: () => Promise<T>): Promise<T> => {
      invocation.context.signal.throwIfAborted();
      // Just under the deadline, so that Postgres says for certain that it stopped before the caller gives up.
      const limit = Math.max(1, Math.floor((invocation.deadline - Date.now()) * 0.9));
      await client.query(
        `begin ${action.mode === 'read' ? 'read only' : ''}; set local statement_timeout = ${limit};
         set local idle_in_transaction_session_timeout = ${limit + 1000}; set local time zone 'UTC';
         ${role ? `set local role ${pg.escapeIdentifier(role)}` : ''}`,
      );
      const value = await work();
      await client.query(action.mode === 'write' ? 'commit' : 'rollback');
      return value;
    };
    if (action.mode === 'write') return inTransaction(() => writeOnce(client, statement));
    const first = await inTransaction(() => fetchRows(client, statement));
    if (action.mode === 'read' || first.rows.length === 0) return first;
    return withoutVolatile(first, await inTransaction(() => fetchRows(client, statement)));
  }

  #sourceFor({ url, max_connections: max }: Database): { pool: pg.Pool; hasEffectsTable?: true } {
    let source = this.#pools.get(url);
    if (!source) {
      const pool = new pg.Pool({
        connectionString: url,
        max,
        connectionTimeoutMillis: 10_000,
        keepAlive: true,
        application_name: 'toolgate tool',
      });
      pool.on('error', () => undefined).on('connect', (client) => client.on('error', () => undefined));
      this.#pools.set(url, (source = { pool }));
    }
    return source;
  }
}

async function ensureEffectsTable(client: pg.PoolClient): Promise<true> {
  const { rows } = await client.query<{ found: boolean }>(
    `select to_regclass('toolgate_effects') is not null as found`,
  );
  if (rows[0]?.found) return true;
  await client
    .query(`select pg_advisory_xact_lock(hashtext('toolgate_effects')); ${EFFECTS_TABLE}`)
    .catch((error: Error) => {
      error.stack = `${error.message}. SQL writes need this table, with select, insert and update granted: ${EFFECTS_TABLE}`;
      throw error;
    });
  return true;
}
