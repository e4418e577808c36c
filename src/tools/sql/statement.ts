import pg from 'pg';
import Cursor from 'pg-cursor';
import { type Json, type JsonObject, canonicalJson } from '../../policy/values/json.js';
import type { ActionOf, Invocation } from '../invocation.js';
import { countChanges, readCounts, type CommandTag } from './count-changes.js';
import { actAs } from './effects-table.js';
import { Refusal } from './faults.js';
import { bindable } from './parameters.js';
import { asWritten, toJsonRows, type TextRow } from './types.js';

interface TryOut extends Rows {
  /** How far the connection's time zone is ahead of UTC. */
  utcOffsetMs: number;
}

/** The present time in a column too coarse for two runs in a row to differ. With no zone, it may be local or UTC. */
function isCoarseNow(cell: Json, utcOffsetMs: number): boolean {
  if (typeof cell !== 'string' || !/^\d{4}-\d\d-\d\dT[\d:]{8}(\.\d{1,3})?Z?$/.test(cell)) return false;
  const ahead = Date.parse(cell.replace(/Z?$/, 'Z')) - Date.now();
  return Math.abs(ahead) < 2000 || (!cell.endsWith('Z') && Math.abs(ahead - utcOffsetMs) < 2000);
}

/**
 * Serial ids and clock readings differ on every run, and would make an approved preview never match again. Rows come
 * in no promised order, so a value is steady if the second run has it anywhere in its column.
 */
function withoutVolatile(rows: Rows['rows'], second: TryOut): Rows['rows'] {
  const key = (cell: [string, Json | undefined]): string => canonicalJson([cell[0], cell[1] ?? null]);
  const again = new Set(second.rows.flatMap((row) => Object.entries(row).map(key)));
  return rows.map((row) =>
    Object.fromEntries(
      Object.entries(row).map(([name, cell = null]) => [
        name,
        again.has(key([name, cell])) && !isCoarseNow(cell, second.utcOffsetMs) ? cell : '(set when it runs)',
      ]),
    ),
  );
}

/** Previews a write. `tryOut` runs it in a transaction that is rolled back. */
export async function previewWrite(tryOut: () => Promise<TryOut>): Promise<Rows> {
  const { affected, rows } = await tryOut();
  const shown = rows.length === 0 ? rows : withoutVolatile(rows, await tryOut());
  return affected === undefined ? { rows: shown } : { affected, rows: shown };
}

export interface Statement {
  action: ActionOf<'sql'>;
  params: Json[];
  invocation: Invocation;
}

/** A write has no `affected` when the rows that it changed cannot be counted. */
export type Rows = { rows: JsonObject[]; affected?: number; truncated?: true };

/** The most that is read, even with `max_rows: unlimited`. */
const MAX_RETURNED = 1_000_000;

interface Answer extends CommandTag {
  fields: pg.FieldDef[];
  rows: TextRow[];
}

/** A cursor always uses the extended protocol: one statement, bound values, and no more rows than are asked for. */
export async function read(client: pg.PoolClient, { action, params }: Statement): Promise<Rows> {
  const limit = Math.min(action.maxRows, MAX_RETURNED);
  const values = await bindable(client, action.query, params);
  const cursor = client.query(
    new Cursor<TextRow>(action.query, values, { types: asWritten, rowMode: 'array' }),
  );
  const [found, fields] = await new Promise<[TextRow[], pg.FieldDef[]]>((resolve, reject) => {
    cursor.read(limit + 1, (error, rows, result) => (error ? reject(error) : resolve([rows, result.fields])));
  });
  await cursor.close();
  const rows = await toJsonRows(client, fields, found.slice(0, limit));
  return found.length > limit ? { rows, truncated: true } : { rows };
}

/** No cursor here: Postgres has no time-out for one whose client has gone, and the write's locks would be held for hours. */
function runToEnd(client: pg.PoolClient, text: string, values: Json[], limit: number): Promise<Answer> {
  const config = { text, values, types: asWritten, rowMode: 'array', queryMode: 'extended' };
  const rows: TextRow[] = [];
  return new Promise((resolve, reject) => {
    client
      .query(new pg.Query<TextRow>(config))
      .on('row', (row) => {
        if (rows.length < limit) rows.push(row);
        else reject(new Refusal(`It would change or return more than the limit of ${limit} rows.`));
      })
      .on('error', reject)
      .on('end', ({ command, rowCount, fields }) => resolve({ command, rowCount, fields, rows }));
  });
}

/** Makes the write as the tool's role, and holds it to `max_rows`. The caller commits or rolls back. */
export async function write(client: pg.PoolClient, { action, params }: Statement): Promise<Rows> {
  const { query, maxRows, database } = action;
  const before = await readCounts(client, actAs(database?.role));
  const values = await bindable(client, query, params);
  const answer = await runToEnd(client, query, values, Math.min(maxRows, MAX_RETURNED));
  const changes = await countChanges(client, before, query, answer);
  const rows = await toJsonRows(client, answer.fields, answer.rows);
  if ('unknown' in changes) {
    if (maxRows === Infinity) return { rows };
    throw new Refusal(
      `The rows that it would change cannot be counted, because ${changes.unknown}, so it cannot be held to its limit of ${maxRows} rows. It needs \`max_rows: unlimited\`.`,
    );
  }
  if (changes.count > maxRows) throw new Refusal(`It would change more than the limit of ${maxRows} rows.`);
  return { affected: changes.count, rows };
}
