import type { Draw } from '../../policy/decide/allowances.js';
import type { Approval, CallError, Screened } from '../../policy/call/call.js';
import type { Basis, Question, Step } from '../../policy/decide/decision.js';
import type { Json, JsonObject } from '../../policy/values/json.js';
import { MOVES, type State } from '../../policy/call/lifecycle.js';
import type { SideEffect } from '../../policy/manifest/tool.js';
import type { Targets } from '../../policy/call/binding.js';
import type { Db } from '../db.js';
import type { Tx } from '../store.js';
import { columnsOf, indexNewValues, termsOfCall } from '../insight/search-index.js';
import { WATCHES_TOPIC } from './watches.js';
import type { Delay } from './phase.js';
import type { Masked } from '../../masking/redactor.js';

export type UndoState = 'recorded' | 'running' | 'done' | 'failed' | 'in_doubt';

export interface NewCall {
  id: string;
  sessionId: string;
  rootId: string;
  principalId: string;
  agent?: string;
  tool: string;
  mode: NonNullable<Question['mode']>;
  dryRun: boolean;
  /** As the agent sent it. */
  request: { args?: Json; reason?: string; uncertain?: boolean; dryRun?: boolean; schema?: JsonObject };
  /** Of the tool and the converted arguments: what makes two calls the same call. */
  requestHash: string;
  keyHash?: string;
  workflowId: string;
  taskQueue: string;
  digest: string;
  /** Of the span that submitted it, when tracing is on. */
  traceparent?: string;
  /** Whether a channel wanted `call.finished` when it was made. */
  notifies?: boolean;
}

export interface CallRow extends NewCall {
  revision: number;
  state: State;
  args?: JsonObject;
  fingerprint?: string;
  policyVersion?: string;
  sideEffect?: SideEffect;
  rule?: string;
  basis?: Basis & Masked<Pick<Basis, 'facts' | 'trusted' | 'vouched'>>;
  trace?: (Step & { problem?: Masked<string> })[];
  draws?: Draw[];
  preview?: Screened<Masked<Json>>;
  approval?: Approval;
  /** Absent when no approver is asked. */
  approverGroups?: string[];
  /** The names under which its principal may confirm it. Absent when they are not asked. */
  confirmers?: string[];
  result?: Screened<Masked<Json>>;
  error?: CallError;
  fault?: Masked<string>;
  warnings?: string[];
  targets?: Targets;
  delay?: Delay;
  /** Sealed: the facts and the preview from just before the effect. */
  undoInput?: string;
  /** Sealed: the tool's whole answer, where `result` is masked or trimmed. */
  undoResult?: string;
  /** Sealed: what the undo compares, from just after the effect. */
  undoAfter?: string;
  undoRecords?: string[];
  attempt: number;
  /** `watched` is set with the claim, so a call that has it and no `undoAfter` has missed its look. */
  undo?: { via: string; attempt: number; watched?: true };
  undoState?: UndoState;
  createdAt: Date;
  checkedAt?: Date;
  askedAt?: Date;
  answeredAt?: Date;
  executedAt?: Date;
  finishedAt?: Date;
  leaseUntil?: Date;
  dueAt?: Date;
}

/** A key set to undefined clears its column. */
export type Changes = Partial<Omit<CallRow, 'id' | 'revision'>>;

const JSON_COLUMNS =
  'request args basis trace draws preview approval result error fault warnings undo targets delay'.split(' ');

// Named one by one: a prepared `select *` breaks in a running process when a newer one adds a column.
export const CALL_COLUMNS =
  `id revision session_id root_id principal_id agent tool mode dry_run request_hash key_hash workflow_id
  task_queue state digest approver_groups fingerprint policy_version side_effect rule attempt undo_state created_at checked_at asked_at
  answered_at executed_at finished_at lease_until due_at traceparent undo_input undo_result undo_after notifies confirmers`
    .split(/\s+/)
    .concat(JSON_COLUMNS)
    .map((column) => `c.${column}`)
    .join(', ');

/** How long an open call may stand still before its workflow is looked for. */
export const OVERDUE_MS = 30_000;

/** Someone else moved the call first. Read it again and decide afresh. */
export class StaleCall extends Error {
  override name = 'StaleCall';
}

/** Runs `step` again for as long as it loses races. Each run must begin by reading the call. */
export async function untilFresh<T>(step: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await step();
    } catch (error) {
      if (!(error instanceof StaleCall) || tries === 20) throw error;
    }
  }
}

/** False when the session has already used this idempotency key. */
export async function insertCall(db: Db, call: NewCall): Promise<boolean> {
  const inserted = await db.query(
    `with made as (
     insert into calls (id, session_id, root_id, principal_id, agent, tool, mode, dry_run, request, request_hash, key_hash,
                        workflow_id, task_queue, digest, state, due_at, traceparent, notifies, role)
     values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, 'received', $15, $16, $17,
             (select role from sessions where id = $2))
     on conflict (session_id, key_hash) where key_hash is not null do nothing returning id),
     indexed as (insert into call_terms select unnest($18::bigint[]), id, unnest($19::integer[]) from made on conflict do nothing)
     select id from made`,
    [
      call.id,
      call.sessionId,
      call.rootId,
      call.principalId,
      call.agent,
      call.tool,
      call.mode,
      call.dryRun,
      JSON.stringify(call.request),
      call.requestHash,
      call.keyHash,
      call.workflowId,
      call.taskQueue,
      call.digest,
      new Date(Date.now() + OVERDUE_MS),
      call.traceparent,
      call.notifies ?? false,
      ...columnsOf(termsOfCall(call)),
    ],
  );
  return inserted.length > 0;
}

/** Follows a retry's id to the call that it joined. */
export async function getCall(db: Db, id: string): Promise<CallRow | undefined> {
  const text = `select ${CALL_COLUMNS} from calls c where id = coalesce((select call_id from joins where id = $1), $1)`;
  return (await db.query<CallRow>(text, [id]))[0];
}

export async function callByKey(db: Db, sessionId: string, keyHash: string): Promise<CallRow | undefined> {
  return (
    await db.query<CallRow>(`select ${CALL_COLUMNS} from calls c where session_id = $1 and key_hash = $2`, [
      sessionId,
      keyHash,
    ])
  )[0];
}

export function unlessStale(id: string): (rows: unknown[]) => void {
  return (rows) => {
    if (rows.length === 0) throw new StaleCall(id);
  };
}

/** Holds the call's row until the transaction ends. Take it before any counter. */
export async function lockCall(tx: Tx, { id, revision }: CallRow): Promise<void> {
  await tx.send(
    'select 1 from calls where id = $1 and revision = $2 for update',
    [id, revision],
    unlessStale(id),
  );
}

/** The one way that a call changes. Its transaction throws `StaleCall` unless the row is still as `call` was read. */
export async function moveCall(tx: Tx, call: CallRow, changes: Changes): Promise<CallRow> {
  const { state = call.state } = changes;
  if (!MOVES[call.state].includes(state))
    throw new Error(`call ${call.id} cannot go from ${call.state} to ${state}`);
  const entries = Object.entries(changes);
  const columns = entries.map(
    ([key], index) => `${key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`)} = $${index + 3}`,
  );
  const values = entries.map(([key, value]) => (JSON_COLUMNS.includes(key) ? JSON.stringify(value) : value));
  await tx.send(
    `update calls set revision = revision + 1, ${columns.join(', ')} where id = $1 and revision = $2 returning watchers`,
    [call.id, call.revision, ...values],
    (rows) => {
      unlessStale(call.id)(rows);
      // From the row itself, because a watch can be added after `call` was read.
      if (changes.finishedAt && (rows[0] as { watchers: number }).watchers > 0) tx.announce(WATCHES_TOPIC);
    },
  );
  if (changes.args && changes.args !== call.args) await indexNewValues(tx, call, changes.args);
  const next = { ...call, ...changes, revision: call.revision + 1 };
  if (state !== 'received' && state !== 'ready' && state !== 'executing') tx.announce(call.id, next);
  if (state === 'pending_approval' || call.state === 'pending_approval') tx.announce('inbox');
  return next;
}

/** Takes open calls that should have moved by now, and gives each more time so that one worker looks at it. */
export function claimOverdueCalls(db: Db): Promise<CallRow[]> {
  return db.query(
    `update calls c set due_at = now() + $1 * interval '1 millisecond'
     where id in (select id from calls where due_at < now() order by due_at limit 100 for update skip locked)
     returning ${CALL_COLUMNS}`,
    [OVERDUE_MS],
  );
}

/** The calls that wait for a vote or an account. */
export function restingCalls(
  db: Db,
): Promise<Pick<CallRow, 'id' | 'tool' | 'sessionId' | 'workflowId' | 'taskQueue'>[]> {
  return db.query(
    `select id, tool, session_id, workflow_id, task_queue from calls
     where due_at > now() and (state = 'pending_approval' or (state in ('received', 'ready') and delay::text like '%"account"%'))`,
  );
}

/** Shows why a call is delayed. That is no move, so whoever is working on the call does not lose it. */
export async function markDelay(tx: Tx, { id, revision, delay, fault, dueAt }: CallRow): Promise<void> {
  await tx.send(
    'update calls set delay = $3, fault = $4, due_at = $5 where id = $1 and revision = $2 returning id',
    [id, revision, JSON.stringify(delay), JSON.stringify(fault), dueAt],
    unlessStale(id),
  );
}
