import { answersTo, memberOf, type Sets, type Vouched } from '../../policy/context/vouches.js';
import { hashOf } from '../../policy/values/json.js';
import type { Db } from '../db.js';
import type { Family } from './sources.js';

/** A value may be long, or hold a character that Postgres refuses, and only membership is ever asked. */
const digestOf = (member: string): string => hashOf(member).slice(0, 32);

export async function addVouches(
  db: Db,
  { rootId }: Pick<Family, 'rootId'>,
  sets: Sets,
  callId: string,
): Promise<void> {
  const rows = Object.entries(sets).flatMap(([name, values]) =>
    values.map((value) => [digestOf(memberOf(value)), name]),
  );
  if (rows.length === 0) return;
  // Each call has rows of its own, so two that vouch for the same values never wait for each other.
  await db.send(
    `insert into vouches (root_id, digest, name, call_id)
     select $1, digest, name, $4 from unnest($2::text[], $3::text[]) given (digest, name)
     where not exists (select from vouches known where (root_id, known.digest, known.name) = ($1, given.digest, given.name))
     on conflict do nothing`,
    [rootId, rows.map(([digest]) => digest), rows.map(([, name]) => name), callId],
  );
}

function setsHolding(
  db: Db,
  { rootId }: Family,
  values: string[],
): Promise<{ digest: string; name: string }[]> {
  return db.query('select digest, name from vouches where root_id = $1 and digest = any($2::text[])', [
    rootId,
    values.map((value) => digestOf(memberOf(value))),
  ]);
}

export async function vouchedAmong(db: Db, family: Family, asked: Sets): Promise<Vouched> {
  const rows = await setsHolding(db, family, Object.values(asked).flat());
  const known = new Set(rows.map(({ digest, name }) => `${digest} ${name}`));
  return answersTo(asked, (member, set) => known.has(`${digestOf(member)} ${set}`));
}

/** Those of `values` that are in one of the family's sets. */
export async function inAnySet(db: Db, family: Family, values: string[]): Promise<string[]> {
  const known = new Set((await setsHolding(db, family, values)).map(({ digest }) => digest));
  return known.size === 0 ? [] : values.filter((value) => known.has(digestOf(memberOf(value))));
}
