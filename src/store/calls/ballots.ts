import type { Approval, CallError } from '../../policy/call/call.js';
import type { Json } from '../../policy/values/json.js';
import type { Db } from '../db.js';
import type { Tx } from '../store.js';

export type BallotOutcome =
  | { counted: true }
  | { counted: false; why: 'conflict' | 'forbidden' | 'invalid' | 'bad_edit'; error: CallError };

/** A vote as the gateway took it from an authenticated approver. It does nothing until the workflow counts it. */
export interface Ballot {
  id: string;
  callId: string;
  approver: string;
  /** Empty for someone who signed in without a key. */
  keyId?: string;
  groups: string[];
  verdict: 'approve' | 'reject';
  digest: string;
  content: { args?: Json; comment?: string; principal?: true; remember?: true };
  castAt: Date;
  outcome?: BallotOutcome;
}

const COLUMNS = 'id, call_id, approver, key_id, groups, verdict, digest, content, cast_at, outcome';

/** Stands in `key_id` once an operator has ended the sign-in of someone who voted without a key. */
const ENDED = 'ended';

export async function castBallot(
  db: Db,
  { id, callId, approver, keyId = '', groups, verdict, digest, content, castAt }: Ballot,
): Promise<void> {
  await db.query(
    'insert into ballots (id, call_id, approver, groups, verdict, digest, content, cast_at, key_id) values ($1, $2, $3, $4, $5, $6, $7, $8, $9)',
    [id, callId, approver, groups, verdict, digest, JSON.stringify(content), castAt, keyId],
  );
}

export async function getBallot(db: Db, id: string): Promise<Ballot | undefined> {
  return (await db.query<Ballot>(`select ${COLUMNS} from ballots where id = $1`, [id]))[0];
}

/**
 * The call's ballots whose keys have been revoked, or whose sign-ins were ended. One that 0.1.0 stored names no key, so
 * it goes by the name: every approver's key of that name that was good when it was cast must still be good.
 */
export function revokedBallots(
  db: Db,
  callId: string,
): Promise<Pick<Ballot, 'id' | 'approver' | 'castAt'>[]> {
  return db.query(
    `select id, approver, cast_at from ballots b where call_id = $1 and (
       key_id = '${ENDED}' or exists (select from keys where id = b.key_id and revoked_at is not null)
       or key_id is null and exists (select from keys where kind = 'approver' and name = b.approver
                                     and created_at <= b.cast_at and revoked_at >= b.cast_at))`,
    [callId],
  );
}

/** Revokes what these people cast without a key, for calls that have yet to run. Says whether there was any. */
export async function revokeBallotsBy(tx: Tx, names: string[]): Promise<boolean> {
  const revoked = await tx.query(
    `update ballots b set key_id = '${ENDED}' from calls c
     where c.id = b.call_id and c.due_at is not null and c.state in ('pending_approval', 'ready') and b.key_id = ''
       and exists (select from unnest(case when b.approver = c.principal_id then c.confirmers end || b.approver) voter,
                               unnest($1::text[]) person where lower(voter) = lower(person))
     returning b.id`,
    [names],
  );
  return revoked.length > 0;
}

/** The keys that cast these votes. Someone who signed in without a key has none. */
export async function keysBehind(db: Db, callId: string, votes: Approval['votes']): Promise<string[]> {
  const ballots = await db.query<Pick<Ballot, 'approver' | 'castAt'> & { keyId: string }>(
    `select approver, cast_at, key_id from ballots where call_id = $1 and key_id <> ''`,
    [callId],
  );
  return ballots
    .filter(({ approver, castAt }) =>
      votes.some((vote) => vote.approver === approver && vote.at === castAt.toISOString()),
    )
    .map(({ keyId }) => keyId);
}

/** False when it already has an outcome: a ballot counts once, so a signal copied from history is worthless. */
export async function closeBallot(tx: Tx, { id, callId }: Ballot, outcome: BallotOutcome): Promise<boolean> {
  const closed = await tx.query(
    'update ballots set outcome = $2 where id = $1 and outcome is null returning id',
    [id, JSON.stringify(outcome)],
  );
  tx.announce(callId);
  return closed.length > 0;
}
