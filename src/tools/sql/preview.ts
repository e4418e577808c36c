import { canonicalJson, type Json } from '../../policy/values/json.js';
import type { Rows } from './statement.js';

export interface TryOut extends Rows {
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
