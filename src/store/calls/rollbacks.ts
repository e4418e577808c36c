import { OVERDUE_MS, type CallRow } from './calls.js';
import type { Db } from '../db.js';
import { newId } from '../keyring.js';
import type { Session } from '../sessions/sessions.js';
import type { Tx } from '../store.js';

export type Effect = Pick<CallRow, 'id' | 'tool' | 'state' | 'undo' | 'undoState' | 'executedAt'>;
export type UndoOutcome = 'undone' | 'failed' | 'not_undoable' | 'skipped';

export interface RollbackStep {
  position: number;
  callId: string;
  outcome?: UndoOutcome;
  reason?: string;
}

/**
 * The calls of a session and its children that had, or may have had, an effect that still stands. Newest first.
 * `putOff` adds those that wait for another attempt.
 */
export function effectsOf(db: Db, { id, rootId }: Session, { putOff = false } = {}): Promise<Effect[]> {
  return db.query(
    `select c.id, c.tool, c.state, c.undo, c.undo_state, c.executed_at from calls c join sessions s on s.id = c.session_id
     where c.root_id = $1 and $2 = any(s.lineage) and c.side_effect <> 'read'
       and (c.state in ('executing', 'succeeded', 'in_doubt', 'released')
            or $3 and c.attempt > 0 and c.state in ('ready', 'pending_approval'))
     order by c.executed_at desc, c.id desc`,
    [rootId, id, putOff],
  );
}

/** Fixes the plan. The workflow works through it, so a rollback that is interrupted goes on where it stopped. */
export async function createRollback(
  tx: Tx,
  target: string,
  callIds: string[],
  actor: string,
  taskQueue: string,
): Promise<string> {
  const id = newId('rb');
  await tx.query(
    'insert into rollbacks (id, target, actor, task_queue, due_at) values ($1, $2, $3, $4, $5)',
    [id, target, actor, taskQueue, new Date(Date.now() + OVERDUE_MS)],
  );
  await tx.query(
    `insert into rollback_steps (rollback_id, position, call_id)
     select $1, position, call_id from unnest($2::text[]) with ordinality as plan(call_id, position)`,
    [id, callIds],
  );
  return id;
}

export async function getRollback(
  db: Db,
  id: string,
): Promise<{ target: string; actor: string; finishedAt?: Date } | undefined> {
  return (
    await db.query<{ target: string; actor: string; finishedAt?: Date }>(
      'select target, actor, finished_at from rollbacks where id = $1',
      [id],
    )
  )[0];
}

export function stepsOf(db: Db, id: string): Promise<RollbackStep[]> {
  return db.query(
    'select position, call_id, outcome, reason from rollback_steps where rollback_id = $1 order by position',
    [id],
  );
}

export async function nextStep(db: Db, id: string): Promise<RollbackStep | undefined> {
  const text =
    'select position, call_id from rollback_steps where rollback_id = $1 and outcome is null order by position limit 1';
  return (await db.query<RollbackStep>(text, [id]))[0];
}

export async function closeStep(
  db: Db,
  id: string,
  { position, outcome, reason }: RollbackStep,
): Promise<void> {
  await db.query(
    'update rollback_steps set outcome = $3, reason = $4 where rollback_id = $1 and position = $2 and outcome is null',
    [id, position, outcome, reason],
  );
}

export async function finishRollback(tx: Tx, id: string): Promise<void> {
  await tx.query(
    'update rollbacks set finished_at = coalesce(finished_at, now()), due_at = null where id = $1',
    [id],
  );
  tx.announce(id);
}

export function claimOverdueRollbacks(db: Db): Promise<{ id: string; target: string; taskQueue: string }[]> {
  return db.query(
    `update rollbacks set due_at = now() + $1 * interval '1 millisecond'
     where id in (select id from rollbacks where due_at < now() limit 100 for update skip locked) returning id, target, task_queue`,
    [OVERDUE_MS],
  );
}
