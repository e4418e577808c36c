import { CALL_COLUMNS, OVERDUE_MS, type CallRow } from './calls.js';
import type { Db } from '../db.js';
import { newId } from '../keyring.js';
import type { Session } from '../sessions/sessions.js';
import type { Tx } from '../store.js';

export type Effect = Pick<
  CallRow,
  'id' | 'tool' | 'state' | 'undo' | 'undoState' | 'executedAt' | 'taskQueue'
>;
export type UndoOutcome = 'undone' | 'failed' | 'not_undoable' | 'skipped';

export interface Rollback {
  target: string;
  actor: string;
  /** Whether its undos go over later changes. */
  force: boolean;
  finishedAt?: Date;
}

export interface RollbackStep {
  position: number;
  callId: string;
  outcome?: UndoOutcome;
  reason?: string;
  needsForce?: boolean;
}

/**
 * The calls of a session and its children that had, or may have had, an effect that still stands. Newest first.
 * `putOff` adds those that wait for another attempt.
 */
export function effectsOf(db: Db, { id, rootId }: Session, { putOff = false } = {}): Promise<Effect[]> {
  return db.query(
    `select c.id, c.tool, c.state, c.undo, c.undo_state, c.executed_at, c.task_queue from calls c join sessions s on s.id = c.session_id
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
  { target, actor, force }: Rollback,
  callIds: string[],
  taskQueue: string,
): Promise<string> {
  const id = newId('rb');
  await tx.query(
    'insert into rollbacks (id, target, actor, force, task_queue, due_at) values ($1, $2, $3, $4, $5, $6)',
    [id, target, actor, force, taskQueue, new Date(Date.now() + OVERDUE_MS)],
  );
  await tx.query(
    `insert into rollback_steps (rollback_id, position, call_id)
     select $1, position, call_id from unnest($2::text[]) with ordinality as plan(call_id, position)`,
    [id, callIds],
  );
  return id;
}

export async function getRollback(db: Db, id: string): Promise<Rollback | undefined> {
  const text = 'select target, actor, force, finished_at from rollbacks where id = $1';
  return (await db.query<Rollback>(text, [id]))[0];
}

export function stepsOf(db: Db, id: string): Promise<RollbackStep[]> {
  return db.query(
    'select position, call_id, outcome, reason, needs_force from rollback_steps where rollback_id = $1 order by position',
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
  { position, outcome, reason, needsForce = false }: RollbackStep,
): Promise<void> {
  await db.query(
    'update rollback_steps set outcome = $3, reason = $4, needs_force = $5 where rollback_id = $1 and position = $2 and outcome is null',
    [id, position, outcome, reason, needsForce],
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

/** The later calls of a family that looked at one of `records`, and whose effects stand. Newest first. */
export function laterCallsOn(db: Db, { id, rootId }: CallRow, records: string[]): Promise<CallRow[]> {
  return db.query(
    `select ${CALL_COLUMNS} from calls c where root_id = $1 and undo_records && $2 and state = 'succeeded'
       and (executed_at, id) > (select executed_at, id from calls where id = $3) order by executed_at desc, id desc`,
    [rootId, records, id],
  );
}

export async function addRestoration(db: Db, callId: string, was: string, became: string): Promise<void> {
  await db.query('insert into restorations values ($1, $2, $3) on conflict do nothing', [
    callId,
    was,
    became,
  ]);
}

/** Whether undos alone, of calls made after this one, lead from one state of a record to the other. */
export async function isRestoration(
  db: Db,
  { executedAt }: CallRow,
  was: string,
  now: string,
): Promise<boolean> {
  const found = await db.query(
    `with recursive reached (seen) as (
       select $1::text union
       select became from reached join restorations on was = seen join calls c on c.id = call_id where c.executed_at >= $3)
     select 1 from reached where seen = $2`,
    [was, now, executedAt],
  );
  return found.length > 0;
}
