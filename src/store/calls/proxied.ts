import type { JsonObject } from '../../policy/values/json.js';
import { CALL_COLUMNS, type CallRow } from './calls.js';
import type { Db } from '../db.js';
import type { Session } from '../sessions/sessions.js';
import type { Tx } from '../store.js';

/** A tool call as a model wrote it. */
export interface Proposal {
  /** The model's own id, which it may have used before. */
  id: string;
  name: string;
  /** JSON text, or what should have been. */
  args: string;
  /** Its other fields in the provider's format, such as a signature, to be passed on. */
  rest: JsonObject;
}

export type ParkedCall = CallRow & { requestKey: string; proposal: Proposal };

export async function parkCall(db: Db, call: CallRow, requestKey: string, proposal: Proposal): Promise<void> {
  await db.query(
    `insert into proxy_calls (call_id, session_id, root_id, request_key, proposal) values ($1, $2, $3, $4, $5)
     on conflict (call_id) do update set request_key = $4, proposal = $5 where proxy_calls.closed_at is null`,
    [call.id, call.sessionId, call.rootId, requestKey, JSON.stringify(proposal)],
  );
}

/** The session's calls that no client has been given: those still open, and those that ended after `since`. */
export function parkedCalls(db: Db, { id }: Session, since: Date): Promise<ParkedCall[]> {
  return db.query(
    `select ${CALL_COLUMNS}, p.request_key, p.proposal from proxy_calls p join calls c on c.id = p.call_id
     where p.session_id = $1 and p.closed_at is null and (c.finished_at is null or c.finished_at > $2)
     order by c.created_at`,
    [id, since],
  );
}

/** True for just one of any number of requests that wait for a call. With `matchKey`, that one hands it over. */
export async function closeCall(db: Db, call: CallRow, matchKey?: string): Promise<boolean> {
  const closed = await db.query(
    `insert into proxy_calls (call_id, session_id, root_id, match_key, closed_at) values ($1, $2, $3, $4, clock_timestamp())
     on conflict (call_id) do update set match_key = $4, closed_at = clock_timestamp(), request_key = null, proposal = null
     where proxy_calls.closed_at is null returning call_id`,
    [call.id, call.sessionId, call.rootId, matchKey],
  );
  return closed.length > 0;
}

/** The call that a result answers: of those handed over in this form, the latest that has no result yet, or else the latest. */
export async function handedCall(
  db: Db,
  { rootId }: Session,
  matchKey: string,
): Promise<CallRow | undefined> {
  const [call] = await db.query<CallRow>(
    `select ${CALL_COLUMNS} from proxy_calls p join calls c on c.id = p.call_id where p.root_id = $1 and p.match_key = $2
     order by c.state = 'released' desc, p.closed_at desc limit 1`,
    [rootId, matchKey],
  );
  return call;
}

/** The latest calls to a tool that were handed over, those with no result yet first. */
export function handedCallsTo(
  db: Db,
  { rootId }: Session,
  tool: string,
): Promise<(CallRow & { matchKey: string })[]> {
  return db.query(
    `select ${CALL_COLUMNS}, p.match_key from proxy_calls p join calls c on c.id = p.call_id
     where p.root_id = $1 and p.match_key is not null and c.tool = $2
     order by c.state = 'released' desc, p.closed_at desc limit 256`,
    [rootId, tool],
  );
}

export async function storedVerdicts<T>(db: Db, { id }: Session, keys: string[]): Promise<Map<string, T>> {
  if (keys.length === 0) return new Map();
  const rows = await db.query<{ key: string; verdict: T }>(
    'select key, verdict from proxy_verdicts where session_id = $1 and key = any($2)',
    [id, keys],
  );
  return new Map(rows.map(({ key, verdict }) => [key, verdict]));
}

/** False when another request got there first, whose verdict then stands. */
export async function storeVerdict(db: Db, { id }: Session, key: string, verdict: object): Promise<boolean> {
  const text = 'insert into proxy_verdicts values ($1, $2, $3) on conflict do nothing returning key';
  return (await db.query(text, [id, key, JSON.stringify(verdict)])).length > 0;
}

/** Stores many at once. A key that is there already takes the new value. */
export async function replaceVerdicts(db: Db, { id }: Session, verdicts: Map<string, object>): Promise<void> {
  if (verdicts.size === 0) return;
  await db.query(
    `insert into proxy_verdicts select $1, key, verdict::json from unnest($2::text[], $3::text[]) as new (key, verdict)
     order by key on conflict (session_id, key) do update set verdict = excluded.verdict`,
    [id, [...verdicts.keys()], [...verdicts.values()].map((verdict) => JSON.stringify(verdict))],
  );
}

/** For keys whose presence is all that there is to know. */
export async function storeMarks(db: Db, { id }: Session, keys: string[]): Promise<void> {
  if (keys.length === 0) return;
  await db.query(`insert into proxy_verdicts select $1, unnest($2::text[]), '{}' on conflict do nothing`, [
    id,
    keys.toSorted(),
  ]);
}

export function catalogued(
  db: Db,
  names: string[],
): Promise<{ name: string; origin: string; fingerprint: string; proposedFingerprint?: string }[]> {
  return db.query(
    'select name, origin, fingerprint, proposed_fingerprint from catalogue where name = any($1)',
    [names],
  );
}

/** Those of `names` for which the catalogue has room. */
export async function reserveSightings(
  tx: Tx,
  { principal }: Session,
  names: string[],
  most: { each: number; all: number },
): Promise<Set<string>> {
  await tx.query('lock table proxy_sightings in exclusive mode');
  await tx.query(
    `insert into proxy_sightings select name, $1 from unnest($2::text[]) as name
     where name not in (select name from proxy_sightings)
     limit (select greatest(0, least($3 - count(*) filter (where principal_id = $1), $4 - count(*))) from proxy_sightings)`,
    [principal.id, names, most.each, most.all],
  );
  const rows = await tx.query<{ name: string }>('select name from proxy_sightings where name = any($1)', [
    names,
  ]);
  return new Set(rows.map(({ name }) => name));
}
