import type { Store } from '../store.js';

interface SealedColumn {
  /** Its primary key is `id`, of text. */
  table: string;
  column: string;
  /** SQL for the context that the value was sealed with. */
  context: string;
}

/** Every column that holds what `Keyring.seal` gives. One that is left out stays open to a leaked old secret. */
export const SEALED_COLUMNS: readonly SealedColumn[] = [
  { table: 'calls', column: 'undo_input', context: `id || ' undo input'` },
  { table: 'calls', column: 'undo_result', context: `id || ' undo result'` },
  { table: 'calls', column: 'undo_after', context: `id || ' undo after'` },
  { table: 'accounts', column: 'sealed', context: 'id' },
  { table: 'oauth_clients', column: 'sealed', context: 'id' },
  { table: 'minted_secrets', column: 'sealed', context: 'id' },
];

export interface Resealed {
  resealed: number;
  /** Values that no secret of this database opens, by table, column and id. They are left as they are. */
  unreadable: string[];
}

// A sealed answer can be megabytes long, so rows are listed in large pages and fetched a few at a time.
const PAGE_ROWS = 5000;
const AT_ONCE = 8;

async function reseal(
  store: Store,
  { table, column, context }: SealedColumn,
  id: string,
  report: Resealed,
): Promise<void> {
  const { keyring } = store;
  const [row] = await store.query<{ sealed: string; context: string }>(
    `select ${column} as sealed, ${context} as context from ${table} where id = $1 and ${column} is not null`,
    [id],
  );
  if (!row || keyring.current.open(row.sealed, row.context) !== undefined) return;
  const text = keyring.retired
    .map(({ keys }) => keys.open(row.sealed, row.context))
    .find((one) => one !== undefined);
  if (text === undefined) return void report.unreadable.push(`${table}.${column} of ${id}`);
  // A value that has changed since it was read was sealed under the new secret by whoever changed it.
  const changed = await store.query(
    `update ${table} set ${column} = $2 where id = $1 and ${column} = $3 returning id`,
    [id, keyring.seal(text, row.context), row.sealed],
  );
  report.resealed += changed.length;
}

async function resealColumn(store: Store, place: SealedColumn, report: Resealed): Promise<void> {
  for (let after: string | undefined = ''; after !== undefined;) {
    const page: { id: string; filled: boolean }[] = await store.query(
      `select id, ${place.column} is not null as filled from ${place.table} where id > $1 order by id limit ${PAGE_ROWS}`,
      [after],
    );
    const filled = page.filter((row) => row.filled);
    while (filled.length > 0)
      await Promise.all(filled.splice(0, AT_ONCE).map(({ id }) => reseal(store, place, id, report)));
    after = page.at(-1)?.id;
  }
}

/** Seals under the secret in use whatever an earlier one sealed. Each row is a statement of its own, so no call waits long for one. */
export async function resealAll(store: Store): Promise<Resealed> {
  const report: Resealed = { resealed: 0, unreadable: [] };
  for (const column of SEALED_COLUMNS) await resealColumn(store, column, report);
  return report;
}
