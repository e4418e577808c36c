import type { Origin } from '../../policy/call/call.js';
import { Finder } from '../../policy/context/finder.js';
import { OriginSearch, valuesIn, type Source } from '../../policy/context/provenance.js';
import { fieldsOf, writtenOf, type Written } from '../../policy/context/written.js';
import { leavesOf, type JsonObject } from '../../policy/values/json.js';
import { storable, type Db } from '../db.js';
import { runInSlices } from './slices.js';
import { searchTextOf, textsHolding, writesMaking, type Family } from './sources.js';
import { inAnySet } from './vouches.js';

const MAX_ORIGINS = 100;
/** A long key would otherwise be stored again with each value under it. */
const MAX_PATH = 200;
/** The fields of a write past these count as planted, whether or not they were trusted. */
const MAX_FIELDS = 1000;
/** Only these can make a value trusted, so a question of trust alone never reads an untrusted result. */
const TRUSTED_KINDS = ['user', 'safe'] as const;
const ALL_KINDS = [...TRUSTED_KINDS, 'sensitive', 'untrusted'] as const;

export async function addSource(
  db: Db,
  { rootId, principal }: Family,
  { kind, text, echo, known, call, tool }: Source,
): Promise<void> {
  await db.send(
    `insert into sources (root_id, principal_id, kind, call_id, tool, content, echo, known)
     values ($1, $2, $3, $4, $5, $6, $7, $8)`,
    [
      rootId,
      principal.id,
      kind,
      call,
      tool,
      storable(text),
      echo && storable(echo),
      known && storable(known),
    ],
  );
}

/** Adds the user's words unless the family has them already, for callers that see a whole conversation each turn. */
export async function addUserWordsOnce(
  db: Db,
  { rootId, principal }: Family,
  texts: string[],
): Promise<void> {
  await db.query(
    `insert into sources (root_id, principal_id, kind, content)
     select $1, $2, 'user', words from unnest($3::text[]) as words
     where not exists (select from sources where root_id = $1 and kind = 'user' and content = words)`,
    [rootId, principal.id, [...new Set(texts.map(storable))]],
  );
}

export async function userWords(db: Db, { rootId }: Family): Promise<string> {
  const rows = await db.query<{ content: string }>(
    `select content from sources where root_id = $1 and kind = 'user' order by id desc limit 5`,
    [rootId],
  );
  return rows
    .map(({ content }) => content)
    .reverse()
    .join('\n\n');
}

async function trace(
  db: Db,
  family: Family,
  kinds: typeof TRUSTED_KINDS | typeof ALL_KINDS,
  values: string[],
): Promise<OriginSearch> {
  const search = await runInSlices(OriginSearch.of(values));
  for await (const text of textsHolding(db, family, [...kinds], values)) await runInSlices(search.read(text));
  for await (const write of writesMaking(db, family, search.inQuestion()))
    await runInSlices(search.read(write));
  return search;
}

export async function trustedAmong(
  db: Db,
  family: Family,
  values: string[],
): Promise<Record<string, boolean>> {
  const search = await trace(db, family, TRUSTED_KINDS, values);
  return Object.fromEntries(values.map((value) => [value, search.originOf(value).trusted]));
}

/** Those of `values` that an untrusted session of the same principal could have put where a tool would find them. */
export async function plantedAmong(db: Db, family: Family, values: string[]): Promise<Set<string>> {
  const search = await runInSlices(OriginSearch.of(values));
  search.assumeSeen();
  for await (const write of writesMaking(db, family, search.inQuestion()))
    await runInSlices(search.read(write));
  return new Set(values.filter((value) => !search.originOf(value).trusted));
}

/** Those of `values` that the user wrote or a result held, whatever its label. */
export async function seenAmong(db: Db, family: Family, values: string[]): Promise<Set<string>> {
  const finder = await runInSlices(Finder.of(values));
  const seen = new Set<string>();
  for await (const { text } of textsHolding(db, family, [...ALL_KINDS], values)) {
    const datesApart = text.replace(/T(?<=\d{4}-\d\d-\d\dT)(?=\d)/g, ' ');
    for (const value of await runInSlices(valuesIn(datesApart, finder))) seen.add(value);
  }
  return seen;
}

/** Where each argument value was first seen. */
export async function originsOf(db: Db, family: Family, args: JsonObject): Promise<Origin[]> {
  const leaves = leavesOf(args)
    .filter(({ value }) => value !== null && value !== '' && typeof value !== 'boolean')
    .slice(0, MAX_ORIGINS);
  const search = await trace(
    db,
    family,
    ALL_KINDS,
    leaves.map(({ value }) => String(value)),
  );
  return leaves.map(({ path, value }) => ({
    path: path.length > MAX_PATH ? `${path.slice(0, MAX_PATH).toWellFormed()}…` : path,
    ...search.originOf(String(value)),
  }));
}

/** Text that an untrusted session is about to write. */
export type Planted = Written & Pick<Source, 'echo'>;

/** Sorts the fields of `args` by whether they are trusted or vouched for already. That can take long, so call it outside any transaction. */
export async function plantedIn(db: Db, family: Family, args: JsonObject): Promise<Planted | undefined> {
  const fields = fieldsOf(args);
  if (fields.length === 0) return undefined;
  const asked = [...new Set(fields)].slice(0, MAX_FIELDS);
  const search = await trace(db, family, TRUSTED_KINDS, asked);
  const trusted = new Set(asked.filter((field) => search.originOf(field).trusted));
  for (const field of await inAnySet(db, family, asked)) trusted.add(field);
  const written = writtenOf(fields, (field) => trusted.has(field));
  return { ...written, echo: await searchTextOf(written) };
}

/** Keeps it, so that reading it back cannot make it trusted. */
export async function addWritten(
  db: Db,
  family: Family,
  planted: Planted | undefined,
  by: Pick<Source, 'call' | 'tool'>,
): Promise<void> {
  if (planted) await addSource(db, family, { kind: 'written', ...planted, ...by });
}
