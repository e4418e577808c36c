import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { runner } from 'node-pg-migrate';
import pg from 'pg';

const FOLDER = fileURLToPath(new URL('./migrations', import.meta.url));
const quiet = (): void => undefined;

export function knownMigrations(): string[] {
  return readdirSync(FOLDER).map((file) => file.replace(/\.sql$/, ''));
}

/** Brings the schema up to date. Safe when several processes start at once; refuses a schema from a newer release. */
export async function migrate(connection: pg.ClientConfig, schema: string): Promise<void> {
  const known = knownMigrations();
  const client = new pg.Client({ ...connection, query_timeout: undefined });
  client.on('error', quiet);
  await client.connect();
  try {
    await client.query('set statement_timeout = 0');
    await client.query('select pg_advisory_lock(hashtext($1))', [`toolgate migrations ${schema}`]);
    const table = `${pg.escapeIdentifier(schema)}.migrations`;
    const { rows: found } = await client.query<{ exists: boolean }>(
      'select to_regclass($1) is not null as exists',
      [table],
    );
    const { rows: applied } = found[0]?.exists
      ? await client.query<{ name: string }>(`select name from ${table}`)
      : { rows: [] };
    const unknown = applied.find(({ name }) => !known.includes(name));
    if (unknown)
      throw new Error(`the database was migrated by a newer Toolgate (${unknown.name}); upgrade this one`);
    if (applied.length === known.length) return;
    await runner({
      dbClient: client,
      dir: FOLDER,
      direction: 'up',
      schema,
      createSchema: true,
      migrationsTable: 'migrations',
      singleTransaction: true,
      noLock: true,
      logger: { info: quiet, warn: quiet, error: quiet },
    });
  } finally {
    await client.end();
  }
}
