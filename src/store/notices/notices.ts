import type { NoticeKind } from '../../policy/manifest/notifications.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { CallRow } from '../calls/calls.js';
import type { Db } from '../db.js';
import type { Tx } from '../store.js';

export interface Notice {
  kind: NoticeKind;
  message: string;
  callId?: string;
  sessionId?: string;
  tool?: string;
  /** For `call.finished`: how the call ended this time. */
  status?: string;
  /** The approver groups that it is for; empty for everyone. */
  groups?: string[];
}

export function raiseAbout(
  tx: Tx,
  call: CallRow,
  kind: NoticeKind,
  message: string,
  groups?: string[],
): Promise<void> {
  return raise(tx, { kind, message, groups, callId: call.id, sessionId: call.sessionId, tool: call.tool });
}

/** Queues a notification in the transaction of its cause, so that neither can exist without the other. */
export async function raise(
  tx: Tx,
  { kind, message, callId, sessionId, tool, status, groups = [] }: Notice,
): Promise<void> {
  await tx.send(
    'insert into notices (kind, message, call_id, session_id, tool, groups, status) values ($1, $2, $3, $4, $5, $6, $7)',
    [kind, excerpt(message, 1000), callId, sessionId, tool, groups, status],
  );
  tx.announce('notices');
}

/** For a cause that many calls meet: raises nothing if a message that began with it was raised within the hour. */
export async function raiseOnce(tx: Tx, notice: Notice, cause: string): Promise<void> {
  const same = await tx.query(
    `select from notices where kind = $1 and starts_with(message, $2) and created_at > now() - interval '1 hour' limit 1`,
    [notice.kind, cause],
  );
  if (same.length === 0) await raise(tx, notice);
}

export interface NoticeRow extends Notice {
  id: string;
  /** Names its workflow and its messages. */
  publicId: string;
  groups: string[];
  channels?: string[];
  delivered: string[];
  heldBack: number;
  createdAt: Date;
}

const NOTICE_COLUMNS = `id, 'ntc_' || id || '_' || nonce as public_id, kind, message, call_id, session_id, tool,
  groups, status, channels, delivered, held_back, created_at`;

export async function getNotice(db: Db, publicId: string): Promise<NoticeRow | undefined> {
  const [, id, nonce] = /^ntc_(\d+)_(\w+)$/.exec(publicId) ?? [];
  const [notice] = await db.query<NoticeRow>(
    `select ${NOTICE_COLUMNS} from notices where id = $1 and nonce = $2`,
    [id, nonce],
  );
  return notice;
}

/** The oldest notices that are neither dropped nor known to have a workflow. */
export function waitingNotices(db: Db, limit: number): Promise<NoticeRow[]> {
  return db.query(`select ${NOTICE_COLUMNS} from notices where dispatched_at is null order by id limit $1`, [
    limit,
  ]);
}

export async function markDispatched(db: Db, { id }: NoticeRow): Promise<void> {
  await db.query('update notices set dispatched_at = now() where id = $1', [id]);
}

export async function markDelivered(db: Db, { id }: NoticeRow, channel: string): Promise<void> {
  await db.query('update notices set delivered = array_append(delivered, $2) where id = $1', [id, channel]);
}
