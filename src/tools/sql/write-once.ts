import type pg from 'pg';
import { isObject, type Json } from '../../policy/values/json.js';
import { MAX_RESULT_BYTES } from '../outcome.js';
import { actAs, createEffectsTable, findEffectsTable, type EffectsTable } from './effects-table.js';
import { Refusal, TooLate } from './faults.js';
import { write, type Statement } from './statement.js';

/**
 * Takes a key that is new, or that holds the fence of an earlier attempt. It waits for a transaction that holds the key.
 * A fence is `fenced:<attempt>` in place of a result. That is not JSON, so no release can take it for a result.
 */
const TAKE_KEY = `insert into toolgate_effects as kept (key, result) values ($1, $2) on conflict (key) do update set result = $2
  where case when kept.result like 'fenced:%' then substr(kept.result, 8)::int < $3 else false end`;

/** The result of the attempt that committed. Undefined when none did. */
async function earlierResult(client: pg.PoolClient, key: string): Promise<Json | undefined> {
  const { rows } = await client.query<{ result: string | null }>(
    'select result from toolgate_effects where key = $1',
    [key],
  );
  const text = rows[0]?.result ?? 'null';
  return text.startsWith('fenced:') ? undefined : (JSON.parse(text) as Json);
}

/** Goes on as whoever keeps the keys. */
async function openEffectsTable(client: pg.PoolClient, { action }: Statement): Promise<EffectsTable> {
  const table = await findEffectsTable(client, action.database?.role);
  if (table.missing) await createEffectsTable(client);
  return table;
}

/** Gives the result of an attempt that committed. If there is none, no attempt up to this one can commit any more. */
export async function fence(client: pg.PoolClient, statement: Statement): Promise<Json | undefined> {
  const { context, attempt = 1 } = statement.invocation;
  await openEffectsTable(client, statement);
  await client.query(TAKE_KEY, [context.idempotencyKey, `fenced:${attempt}`, attempt]);
  return earlierResult(client, context.idempotencyKey);
}

/** The key commits with the effect, so a second attempt finds the first one's result. Undefined when this attempt is fenced. */
export async function writeOnce(client: pg.PoolClient, statement: Statement): Promise<Json | undefined> {
  const { context, preview, attempt = 1 } = statement.invocation;
  const key = [context.idempotencyKey];
  const { keeper, path } = await openEffectsTable(client, statement);
  const taken = await client.query(TAKE_KEY, [...key, null, attempt]);
  if (taken.rowCount === 0) return earlierResult(client, context.idempotencyKey);
  const value = await write(client, statement);
  if (
    isObject(preview) &&
    Array.isArray(preview.rows) &&
    typeof preview.affected === 'number' &&
    (value.affected ?? Infinity) > preview.affected
  ) {
    throw new Refusal(
      `It would now change ${value.affected ?? 'an unknown number of'} rows, and its preview showed ${preview.affected}.`,
    );
  }
  const text = JSON.stringify(value);
  if (Buffer.byteLength(text) > MAX_RESULT_BYTES)
    throw new Refusal('Its result would be over the limit of 16 MiB.');
  if (keeper !== statement.action.database?.role) await client.query(actAs(keeper));
  // An `update` would read the table, and in a serializable transaction that conflicts with every other write's key.
  await client.query(
    `insert into ${path} (key, result) values ($1, $2) on conflict (key) do update set result = $2`,
    [...key, text],
  );
  // Delayed before it took the key, it may have been overtaken by an attempt that reported a failure for certain.
  if (Date.now() >= statement.invocation.deadline) throw new TooLate();
  return value;
}
