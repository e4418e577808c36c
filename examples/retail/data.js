import { join } from 'node:path';
import { z } from 'toolgate';
import { readText } from 'toolgate/server';
import { query } from '../common/database.js';

const MAX_BYTES = 256 * 1024 * 1024;
const TABLES = ['users', 'products', 'variants', 'orders'];

const records = (shape = {}) => z.record(z.string(), z.looseObject(shape));
const shopSchema = z.object({
  users: records(),
  products: records({ variants: records() }),
  orders: records(),
});
const callSchema = z.object({
  task: z.union([z.string(), z.int().transform(String)]),
  source: z.enum(['task', 'slip']),
  user: z.string().min(1),
  tool: z.string(),
  args: z.record(z.string(), z.json()),
  expect: z.enum(['permit', 'deny']),
  rule: z.string().nullish(),
});

function parse(schema, text, where) {
  try {
    return schema.parse(JSON.parse(text));
  } catch (error) {
    const [issue] = error.issues ?? [];
    const problem = issue ? `at \`${issue.path.join('.')}\`: ${issue.message}` : `not JSON: ${error.message}`;
    throw new Error(`${where}: ${problem}`, { cause: error });
  }
}

/** Reads db.json and calls.jsonl. Each call keeps its place in the file, for reports. */
export async function readData(folder) {
  const [shopFile, callsFile] = [join(folder, 'db.json'), join(folder, 'calls.jsonl')];
  const shop = parse(shopSchema, await readText(shopFile, MAX_BYTES), shopFile);
  const calls = (await readText(callsFile, MAX_BYTES)).split(/\r\n?|\n/).flatMap((line, index) => {
    const where = `${callsFile}:${index + 1}`;
    return line.trim() ? { ...parse(callSchema, line, where), where } : [];
  });
  if (calls.length === 0) throw new Error(`${callsFile}: it holds no calls`);
  return { shop, calls };
}

export async function loadTables(url, { users, products, orders }) {
  const variants = Object.values(products).flatMap(({ product_id, variants }) =>
    Object.values(variants).map((variant) => ({ ...variant, product_id })),
  );
  const rows = { users, products, variants, orders };
  for (const table of TABLES) {
    const insert = `insert into ${table} select * from jsonb_populate_recordset(null::${table}, $1)`;
    await query(url, insert, [JSON.stringify(Object.values(rows[table]))]).catch((error) => {
      throw new Error(`db.json: cannot load its ${table}: ${error.message}`, { cause: error });
    });
  }
}

/** A hash of every cell of every table. */
export async function fingerprint(url) {
  const rows = TABLES.map((table) => `select md5(${table}::text) as hash from ${table}`).join(' union all ');
  const [{ md5 }] = await query(url, `select md5(string_agg(hash, '' order by hash)) from (${rows}) as rows`);
  return md5;
}
