import { randomInt } from 'node:crypto';
import type { AuditData, AuditEvent } from './events.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { Db } from '../db.js';
import { WRONG_SECRET, type Keyring, type LaneSigner } from '../keyring.js';
import type { DerivedKeys } from '../secret/derived-keys.js';

export const AUDIT_LANES = 64;

export interface AuditEntry<Event extends AuditEvent = AuditEvent> {
  event: Event;
  callId?: string;
  sessionId?: string;
  /** Stored as a keyed hash. */
  principalId?: string;
  tool?: string;
  /** The person or key behind the step, such as a reviewer. */
  actor?: string;
  rule?: string;
  data?: AuditData<NoInfer<Event>>;
}

export interface AuditRow extends Omit<AuditEntry, 'event' | 'principalId' | 'data'> {
  event: string;
  lane: number;
  seq: string;
  position: string;
  at: Date;
  principal?: string;
  data: string;
  hash: string;
}

/** Covers every column, the row's place in its lane, and the row before it. */
export function hashOfRow(keys: DerivedKeys, previous: string, row: Omit<AuditRow, 'hash'>): string {
  const { lane, seq, position, at, event, callId, sessionId, principal, tool, actor, rule, data } = row;
  const optional = [callId, sessionId, principal, tool, actor, rule].map((value) => value ?? null);
  return keys.sign('audit', previous, lane, seq, position, at.getTime(), event, ...optional, data);
}

function hashPrincipal(keys: DerivedKeys, id: string): string {
  return keys.sign('principal', id).slice(0, 22);
}

/** A place in a lane: a row's number and its hash. */
export interface Link {
  seq: string;
  hash: string;
}

/**
 * Vouches that a lane ends, or now starts, at `link`. A row's own hash cannot, because whoever cuts a lane
 * can copy it from the row that is left.
 */
export function proofOf(
  { keys, secretId = '' }: LaneSigner,
  end: 'head' | 'pruned',
  lane: number,
  { seq, hash }: Link,
): string {
  return secretId + keys.sign('audit', end, lane, seq, hash);
}

/** Signs the lanes of a log that has never been written to, so that an emptied lane cannot pass for an unused one. */
export async function signNewLog(db: Db, keyring: Keyring): Promise<void> {
  const proofs = Array.from({ length: AUDIT_LANES }, (_, lane) =>
    proofOf({ keys: keyring.current }, 'head', lane, { seq: '0', hash: '' }),
  );
  await db.query(
    `update audit_lanes set proof = ($1::text[])[lane + 1]
     where proof = '' and (select bool_and(proof = '' and seq = 0) from audit_lanes)`,
    [proofs],
  );
}

interface Head extends Link {
  lane: number;
  proof: string;
  secretId?: string;
  position: string;
}

async function lockLane(tx: Db): Promise<Head> {
  const select = `select lane, seq, hash, proof, secret_id, nextval('audit_position') as position from`;
  const lane = randomInt(AUDIT_LANES);
  const [free] = await tx.query<Head>(
    `${select} (select * from audit_lanes where lane >= $1 order by lane limit 1 for update skip locked) free`,
    [lane],
  );
  const [head] = free
    ? [free]
    : await tx.query<Head>(`${select} (select * from audit_lanes where lane = $1 for update) busy`, [lane]);
  if (!head) throw new Error(`audit lane ${lane} is missing from the database`);
  return head;
}

/** The last thing that a transaction does, so that it holds its lane for as short a time as it can. */
export async function appendAudit(tx: Db, keyring: Keyring, entries: AuditEntry[]): Promise<void> {
  if (entries.length === 0) return;
  const head = await lockLane(tx);
  const { lane, position } = head;
  const signer = keyring.signerOfLane(head.secretId);
  if (!signer) throw new Error(WRONG_SECRET);
  const at = new Date();
  // Signing on from a head that someone moved would hide the cut, so the chain is left broken there for good.
  if (head.proof !== proofOf(signer, 'head', lane, head)) head.hash = 'unproven';
  // The hash must cover just what Postgres will store, and a text column cannot store everything.
  const clean = (text: string | undefined): string | undefined => text && excerpt(text, 300);
  const rows = entries.map(({ event, callId, sessionId, principalId, tool, actor, rule, data = {} }) => {
    const principal = principalId && hashPrincipal(signer.keys, principalId);
    head.seq = String(BigInt(head.seq) + 1n);
    const row = {
      seq: head.seq,
      event,
      callId,
      sessionId,
      principal,
      tool: clean(tool),
      actor: clean(actor),
      rule: clean(rule),
      data: JSON.stringify(data),
    };
    head.hash = hashOfRow(signer.keys, head.hash, { ...row, lane, position, at });
    return { ...row, hash: head.hash };
  });
  await tx.send(
    `with moved as (update audit_lanes set seq = $4, hash = $5, proof = $7 where lane = $1)
     insert into audit (lane, position, at, seq, event, call_id, session_id, principal, tool, actor, rule, data, hash)
     select $1, $2, $3, * from json_to_recordset($6) as entry(
       seq bigint, event text, "callId" text, "sessionId" text, principal text, tool text, actor text, rule text, data text, hash text)`,
    [lane, position, at, head.seq, head.hash, JSON.stringify(rows), proofOf(signer, 'head', lane, head)],
  );
}

/** A call's rows, oldest first. */
export function auditOfCall(db: Db, callId: string): Promise<AuditRow[]> {
  return db.query('select * from audit where call_id = $1 order by position, seq', [callId]);
}
