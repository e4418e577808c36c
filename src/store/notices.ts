import { excerpt } from '../policy/suggest.js';
import type { Tx } from './store.js';

export const NOTICE_KINDS = [
  'approval_requested',
  'approval_escalated',
  'unknown_tool',
  'not_authorized',
  'in_doubt',
  'undo_failed',
  'budget_low',
  'loop_broken',
  'tool_changed',
] as const;

export interface Notice {
  kind: (typeof NOTICE_KINDS)[number];
  message: string;
  callId?: string;
  sessionId?: string;
  tool?: string;
  /** The approver groups that it is for; empty for everyone. */
  groups?: string[];
}

/** Queues a notification in the transaction of its cause, so that neither can exist without the other. */
export async function raise(
  tx: Tx,
  { kind, message, callId, sessionId, tool, groups = [] }: Notice,
): Promise<void> {
  await tx.query(
    'insert into notices (kind, message, call_id, session_id, tool, groups) values ($1, $2, $3, $4, $5, $6)',
    [kind, excerpt(message, 1000), callId, sessionId, tool, groups],
  );
  tx.announce('notices');
}
