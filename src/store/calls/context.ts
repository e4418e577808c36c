import type { Labels } from '../../policy/context/scope.js';
import { CALL_COLUMNS, type CallRow } from './calls.js';
import type { Db } from '../db.js';
import { labelsSql } from '../sessions/labels.js';
import { SESSION_JSON, type Session } from '../sessions/sessions.js';
import type { Tx } from '../store.js';
import { explainSwitch, SWITCH_JSON, type Switch } from '../limits/switches.js';

/** A call with all that the store knows about its surroundings, read in one query. */
export interface CallContext {
  call: CallRow;
  session: Session;
  /** Leaves out what the call itself brought: its arguments were fixed before its preview was seen. */
  labels: Labels;
  /** Set when a switch stops the call: what to tell the model. */
  disabled?: string;
  earlier?: EarlierCall;
  hasStreaks: boolean;
  /** When this was read, in milliseconds. */
  loadedAt: number;
}

/** An earlier, identical call that settles this one: it was rejected, or it is still open and this is a retry. */
export interface EarlierCall {
  id: string;
  rejected: boolean;
}

const EARLIER_CALL_JSON = `(
  select json_build_object('id', p.id, 'rejected', p.state = 'rejected') from calls p
  where c.state in ('received', 'ready') and p.root_id = c.root_id and p.request_hash = c.request_hash and p.asked_at is not null and p.id <> c.id
    and (p.state = 'rejected' or (p.state in ('pending_approval', 'ready', 'executing') and p.session_id = c.session_id
         and c.state = 'received' and p.mode = c.mode and c.key_hash is null and not c.dry_run))
  order by p.state = 'rejected' desc limit 1)`;

type Row = CallRow &
  Pick<CallContext, 'session' | 'labels' | 'earlier' | 'hasStreaks'> & { stoppedBy?: Switch };

function whyDisabled(tool: string, revoked?: boolean, stoppedBy?: Switch): string | undefined {
  return revoked ? 'This session has ended.' : stoppedBy && explainSwitch(stoppedBy, tool);
}

export async function loadCallContext(db: Db, id: string): Promise<CallContext | undefined> {
  const [row] = await db.query<Row>(
    `select ${CALL_COLUMNS}, ${SESSION_JSON} as session, ${labelsSql('c.root_id', 'c.id')} as labels,
            ${SWITCH_JSON} as stopped_by, ${EARLIER_CALL_JSON} as earlier,
            exists (select from streaks where root_id = c.root_id and tool = c.tool) as has_streaks
     from calls c join sessions s on s.id = c.session_id where c.id = $1`,
    [id],
  );
  if (!row) return undefined;
  const { session, labels, stoppedBy, earlier, hasStreaks, ...call } = row;
  const disabled = whyDisabled(call.tool, session.revoked, stoppedBy);
  return { call, session, labels, disabled, earlier, hasStreaks, loadedAt: Date.now() };
}

/** For the door: how far the call has moved, and what to tell the model if a switch or a revocation stops it. */
export async function standingOf(
  db: Db,
  { id, tool }: CallRow,
): Promise<{ revision?: number; disabled?: string }> {
  const [{ revision, revoked, stoppedBy } = {}] = await db.query<{
    revision?: number;
    revoked?: boolean;
    stoppedBy?: Switch;
  }>(
    `select c.revision, ${SWITCH_JSON} as stopped_by,
            exists (select from sessions where id = any(s.lineage) and revoked_at is not null) as revoked
     from calls c join sessions s on s.id = c.session_id where c.id = $1`,
    [id],
  );
  return { revision, disabled: whyDisabled(tool, revoked, stoppedBy) };
}

/** Lets one call of a family at a time ask for approval, so that twins find each other and the count is exact. */
export async function lockAsking(
  tx: Tx,
  { id, rootId }: CallRow,
): Promise<{ pending: number; earlier?: EarlierCall }> {
  await tx.send('select pg_advisory_xact_lock(hashtextextended($1, 0))', [rootId]);
  const [found] = await tx.query<{ pending: number; earlier?: EarlierCall }>(
    `select ${EARLIER_CALL_JSON} as earlier,
            (select count(*)::int from calls where root_id = c.root_id and state = 'pending_approval' and id <> c.id) as pending
     from calls c where id = $1`,
    [id],
  );
  return found ?? { pending: 0 };
}
