import { CALL_COLUMNS, type CallRow } from '../calls/calls.js';
import type { Db } from '../db.js';

const WAITING = `c.due_at is not null and c.state in ('received', 'ready') and c.delay -> 'account' ->> 'id' = $1`;

export function callsWaitingFor(db: Db, accountId: string): Promise<CallRow[]> {
  return db.query(`select ${CALL_COLUMNS} from calls c where ${WAITING} order by id`, [accountId]);
}

/** How many other calls of its family wait for the account, and which of them it only repeats. */
export async function othersWaiting(
  db: Db,
  accountId: string,
  { id, rootId, sessionId, requestHash, mode }: CallRow,
): Promise<{ count: number; twin?: string }> {
  const [found] = await db.query<{ count: number; twin?: string }>(
    `select count(*)::int as count,
            min(id) filter (where session_id = $4 and request_hash = $5 and mode = $6 and not dry_run) as twin
     from calls c where ${WAITING} and id <> $2 and root_id = $3`,
    [accountId, id, rootId, sessionId, requestHash, mode],
  );
  return found ?? { count: 0 };
}
