import type { Screened } from '../../policy/call/call.js';
import type { CallRow } from '../calls/calls.js';
import type { Db } from '../db.js';
import { madeInRole } from '../sessions/roles.js';
import { SESSION_JSON, type Session } from '../sessions/sessions.js';

/** A call that got a verdict, with its session and without its result. */
export type JudgedCall = Pick<
  CallRow,
  'id' | 'tool' | 'mode' | 'state' | 'dryRun' | 'request' | 'args' | 'rule' | 'approval' | 'preview' | 'error'
> &
  Required<Pick<CallRow, 'basis' | 'trace' | 'policyVersion'>> & {
    /** The session's, when the call was made. */
    role: string;
    session: Session;
  };

const JUDGED = `select c.id, c.tool, c.mode, c.state, c.dry_run, c.request, c.args, c.rule, c.approval, c.preview, c.error, c.basis,
  c.trace, c.policy_version, coalesce(c.role, s.role) as role, ${SESSION_JSON} as session
  from calls c join sessions s on s.id = c.session_id where c.basis is not null`;

export function judgedCallsAfter(
  db: Db,
  after: string,
  limit: number,
  roles?: string[],
): Promise<JudgedCall[]> {
  return db.query(`${JUDGED} and c.id > $1 and ${madeInRole('c', '$3')} order by c.id limit $2`, [
    after,
    limit,
    roles,
  ]);
}

export function judgedCallsOfFamily(db: Db, rootId: string, limit: number): Promise<JudgedCall[]> {
  return db.query(`${JUDGED} and c.root_id = $1 order by c.id limit $2`, [rootId, limit]);
}

export async function judgedCall(db: Db, id: string): Promise<JudgedCall | undefined> {
  return (await db.query<JudgedCall>(`${JUDGED} and c.id = $1`, [id]))[0];
}

/** A family's results that are no larger than `maxBytes`, by call. */
export async function smallResults(db: Db, ids: string[], maxBytes: number): Promise<Map<string, Screened>> {
  const rows = await db.query<{ id: string; result: Screened }>(
    'select id, result from calls where id = any($1) and octet_length(result::text) <= $2',
    [ids, maxBytes],
  );
  return new Map(rows.map(({ id, result }) => [id, result]));
}

/** The user's messages, oldest first, each with the last call whose result came before it. */
export function userMessages(db: Db, rootId: string): Promise<{ text: string; afterCall?: string }[]> {
  return db.query(
    `select text, after_call from (
       select id, kind, case when kind = 'user' then content end as text, max(call_id) over (order by id) as after_call
       from sources where root_id = $1) seen
     where kind = 'user' order by id`,
    [rootId],
  );
}
