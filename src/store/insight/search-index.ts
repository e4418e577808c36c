import { createHash } from 'node:crypto';
import { asObject } from '../../policy/arguments/read.js';
import { leavesOf, type Json } from '../../policy/values/json.js';
import type { Db } from '../db.js';

/** One call must not be able to write rows without end. */
export const MAX_INDEXED_VALUES = 1000;

export interface Term {
  /** A `bigint`, as text. */
  term: string;
  /** A hash of the argument's name, or 0. */
  argument: number;
  name?: string;
}

/** What the index reads of a call. */
interface Indexed {
  id: string;
  tool: string;
  principalId: string;
  agent?: string;
  request: { args?: Json };
  args?: Json;
}

const sha256 = (text: string): Buffer => createHash('sha256').update(text).digest();

export function termOf(kind: 'tool' | 'principal' | 'agent' | 'value', text: string): string {
  const plain = kind === 'value' ? text.trim().normalize('NFC').toLowerCase() : text;
  return String(sha256(`${kind}:${plain}`).readBigInt64BE());
}

export function argumentHash(name: string): number {
  return sha256(name).readInt32BE();
}

/** The distinct values in a call's arguments. Each argument gets its turn, so a long list cannot hide the others. */
export function valueTerms(args: Json | undefined): Term[] {
  const read = asObject(args);
  let lists = Object.entries(read.ok ? read.args : {}).map(([name, value]) => {
    const values = leavesOf(value).flatMap((leaf) => (leaf.value === null ? [] : String(leaf.value)));
    return { name, values: [...new Set(values)] };
  });
  const terms: Term[] = [];
  for (let turn = 0; (lists = lists.filter(({ values }) => turn < values.length)).length > 0; turn++) {
    for (const { name, values } of lists) {
      if (terms.length === MAX_INDEXED_VALUES) return terms;
      terms.push({ term: termOf('value', values[turn] ?? ''), argument: argumentHash(name), name });
    }
  }
  return terms;
}

/** As two arrays, for `unnest`. */
export function columnsOf(terms: Term[]): [string[], number[]] {
  return [terms.map(({ term }) => term), terms.map(({ argument }) => argument)];
}

export function termsOfCall({ tool, principalId, agent, request }: Indexed): Term[] {
  const names = [termOf('tool', tool), termOf('principal', principalId)];
  if (agent !== undefined) names.push(termOf('agent', agent));
  return [...names.map((term) => ({ term, argument: 0 })), ...valueTerms(request.args)];
}

/** Adds the values that a default or an edit brought. The old ones stay: a call is found by what was proposed too. */
export async function indexNewValues(db: Db, call: Indexed, args: Json): Promise<void> {
  const before = call.args ?? call.request.args;
  if (JSON.stringify(before) === JSON.stringify(args)) return;
  const known = new Set(valueTerms(before).map(({ term, argument }) => `${term} ${argument}`));
  const added = valueTerms(args).filter(({ term, argument }) => !known.has(`${term} ${argument}`));
  if (added.length === 0) return;
  await db.query(
    'insert into call_terms select unnest($2::bigint[]), $1, unnest($3::integer[]) on conflict do nothing',
    [call.id, ...columnsOf(added)],
  );
}
