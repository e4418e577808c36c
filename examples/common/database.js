import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import pg from 'pg';

export async function query(connectionString, text, values) {
  const client = new pg.Client({ connectionString });
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/**
 * Makes the application's own database, and a role `<name>_tools` that has only what `schemaFile` grants it.
 * Tools get `toolsUrl`. They never get Toolgate's connection, with which they could rewrite its ledger.
 */
export async function createDatabase(toolgateUrl, name, schemaFile) {
  const ownerUrl = Object.assign(new URL(toolgateUrl), { pathname: name }).href;
  const login = { username: `${name}_tools`, password: randomBytes(24).toString('hex') };
  const toolgateDatabase = pg.escapeIdentifier(new URL(toolgateUrl).pathname.slice(1));

  await query(toolgateUrl, `create database ${name}`);
  await query(
    toolgateUrl,
    `create role ${login.username} login password '${login.password}';
     revoke connect on database ${toolgateDatabase} from public`,
  );
  await query(ownerUrl, readFileSync(schemaFile, 'utf8'));
  return { ownerUrl, toolsUrl: Object.assign(new URL(ownerUrl), login).href };
}
