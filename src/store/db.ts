import type pg from 'pg';

/** The pool, or one transaction. Rows come back with their column names in camelCase. */
export interface Db {
  query<Row = unknown>(text: string, values?: unknown[]): Promise<Row[]>;
  /** A statement whose rows only `check` needs. In a transaction it does not wait: what it or `check` throws comes from the next `query`, or before the commit. */
  send(text: string, values?: unknown[], check?: (rows: unknown[]) => void): Promise<void>;
}

const MAX_PREPARED = 500;
const statements = new Map<string, string>();
const camelNames = new Map<string, string>();

function camel(column: string): string {
  const name =
    camelNames.get(column) ?? column.replace(/_(\w)/g, (_, letter: string) => letter.toUpperCase());
  camelNames.set(column, name);
  return name;
}

/** Each distinct text is prepared once on each connection. A column that is null is left out of its row. */
export async function run<Row>(
  client: pg.Pool | pg.ClientBase,
  text: string,
  values?: unknown[],
): Promise<Row[]> {
  if (values && !statements.has(text) && statements.size < MAX_PREPARED)
    statements.set(text, `s${statements.size}`);
  const { rows, fields } = await client.query<unknown[]>({
    name: statements.get(text),
    text,
    values,
    rowMode: 'array',
  });
  return (rows ?? []).map((cells) => {
    const row: Record<string, unknown> = {};
    cells.forEach((cell, index) => {
      if (cell !== null) row[camel(fields[index]?.name ?? '')] = cell;
    });
    return row as Row;
  });
}

/** For a `text` column, which cannot hold a zero character. */
export function storable(text: string): string {
  return text.replaceAll('\0', '\uFFFD');
}
