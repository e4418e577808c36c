import { AUDIT_LANES, hashOfRow, proofOf, type AuditRow, type Link } from './log.js';
import type { LaneSigner } from '../keyring.js';
import type { Part } from '../secret/derived-keys.js';
import type { Store } from '../store.js';

export interface Problem {
  kind: 'changed' | 'missing' | 'added' | 'cut' | 'lane_missing' | 'false_prune' | 'checkpoint';
  lane: number;
  seq?: number;
  message: string;
}

export interface CheckedRange {
  /** The rows that were read, in order. */
  rows: AuditRow[];
  problems: Problem[];
  /** Where the lane's chain now begins. */
  start: Link;
  /** Set when the lane goes on: pass it as `after`. */
  next?: Link;
  /** Absent when the lane is not signed with the secret in use. */
  signer?: LaneSigner;
}

interface Ends {
  headSeq: string;
  headHash: string;
  proof: string;
  secretId?: string;
  prunedSeq: string;
  prunedHash: string;
  prunedProof: string;
}

type Joined = Ends & AuditRow & { wholeMs?: boolean };

export const BATCH_ROWS = 2000;
const LOWEST = '-9223372036854775808';

/**
 * Checks the next rows of one lane. Its ends and its rows are read in one statement, and so from one snapshot:
 * neither a call that commits meanwhile nor a prune can look like tampering.
 */
export async function checkRange(
  store: Store,
  lane: number,
  after?: Link,
  limit = BATCH_ROWS,
): Promise<CheckedRange> {
  const { keyring } = store;
  const { current } = keyring;
  const found = await store.query<Joined>(
    `select l.seq as head_seq, l.hash as head_hash, l.proof, l.secret_id, l.pruned_seq, l.pruned_hash, l.pruned_proof, a.*
     from audit_lanes l left join lateral (
       select lane, seq, position, at, event, call_id, session_id, principal, tool, actor, rule, data, hash,
              isfinite(at) and at = date_trunc('milliseconds', at) as whole_ms
       from audit where lane = l.lane and seq > $2 order by seq limit $3) a on true
     where l.lane = $1 order by a.seq`,
    [lane, after?.seq ?? LOWEST, limit],
  );
  // The rows may be from before a rotation that the keyring has followed since.
  if (keyring.current !== current) return checkRange(store, lane, after, limit);
  const problems: Problem[] = [];
  const report = (kind: Problem['kind'], what: string, seq?: string | bigint): void =>
    void problems.push({
      kind,
      lane,
      seq: seq === undefined ? seq : Number(seq),
      message: `Lane ${lane}: ${what}.`,
    });
  const gap = (from: Link, to: bigint): string =>
    BigInt(from.seq) + 1n === to
      ? `row ${to} is missing`
      : `rows ${BigInt(from.seq) + 1n} to ${to} are missing`;

  const [ends] = found;
  if (!ends) {
    report('lane_missing', 'the lane has been removed');
    return { rows: [], problems, start: { seq: '0', hash: '' } };
  }
  // A row may be signed with any secret that was ever in use, but an end only with today's. The head covers every row.
  const { everUsed } = keyring;
  const signer = keyring.signerOfLane(ends.secretId);
  const start = { seq: ends.prunedSeq, hash: ends.prunedHash };
  const fromStart = !after || BigInt(after.seq) < BigInt(start.seq);
  const pruned = start.seq !== '0' || start.hash !== '';
  if (fromStart && pruned && (!signer || ends.prunedProof !== proofOf(signer, 'pruned', lane, start)))
    report('false_prune', `rows up to ${start.seq} are marked as pruned, but not by Toolgate`, start.seq);

  const rows = found.filter((row) => row.seq !== undefined);
  let last: Link = fromStart ? start : after;
  for (const row of rows) {
    const seq = BigInt(row.seq);
    if (seq <= BigInt(start.seq)) {
      report('added', `row ${seq} lies before the start of the chain`, seq);
      continue;
    }
    if (seq > BigInt(last.seq) + 1n) report('missing', gap(last, seq - 1n), BigInt(last.seq) + 1n);
    else if (!row.wholeMs || !everUsed.some((keys) => row.hash === hashOfRow(keys, last.hash, row)))
      report('changed', `row ${seq} was changed or moved, or was written after the lane had been cut`, seq);
    last = row;
  }
  const final = rows.at(-1);
  if (final && rows.length === limit)
    return { rows, problems, start, signer, next: { seq: final.seq, hash: final.hash } };

  const head = { seq: ends.headSeq, hash: ends.headHash };
  if (BigInt(last.seq) < BigInt(head.seq))
    report('missing', gap(last, BigInt(head.seq)), BigInt(last.seq) + 1n);
  else if (
    last.seq !== head.seq ||
    last.hash !== head.hash ||
    !signer ||
    ends.proof !== proofOf(signer, 'head', lane, head)
  )
    report('cut', `it ends at row ${last.seq}, which is not where Toolgate left it`, last.seq);
  return { rows, problems, start, signer };
}

/** Rows in lanes that Toolgate never writes to, which no chain would reach. */
export async function checkForStrays(store: Store): Promise<Problem[]> {
  const strays = await store.query<{ lane: number }>(
    'select lane from audit where lane < 0 union select lane from audit where lane >= $1 limit 10',
    [AUDIT_LANES],
  );
  return strays.map(({ lane }) => ({
    kind: 'added',
    lane,
    message: `Lane ${lane}: it has rows, and no such lane exists.`,
  }));
}

/** Where every lane ended at one moment. It holds no head's proof, so it is of no use to someone who would cut a lane. */
export interface Checkpoint {
  at: string;
  lanes: { lane: number; seq: number; hash: string }[];
  signature: string;
}

function partsOf({ at, lanes }: Omit<Checkpoint, 'signature'>): Part[] {
  return ['checkpoint', at, ...lanes.flatMap(({ lane, seq, hash }) => [lane, seq, hash])];
}

export async function takeCheckpoint(store: Store): Promise<Checkpoint> {
  const lanes = await store.query<Checkpoint['lanes'][number]>(
    'select lane, seq::float8 as seq, hash from audit_lanes order by lane',
  );
  const unsigned = { at: new Date().toISOString(), lanes };
  return { ...unsigned, signature: store.keyring.sign('audit', ...partsOf(unsigned)) };
}

export function isGenuine(store: Store, checkpoint: Checkpoint): boolean {
  return store.keyring.verifyLasting(checkpoint.signature, 'audit', ...partsOf(checkpoint));
}

/** Each lane must still hold the row at which the checkpoint saw it end, unless that row has been pruned since. */
export async function checkAgainst(store: Store, { at, lanes }: Checkpoint): Promise<Problem[]> {
  const lost = await store.query<{ lane: number; seq: number }>(
    `select seen.lane, seen.seq::float8 as seq
     from json_to_recordset($1) seen(lane integer, seq bigint, hash text) left join audit_lanes l using (lane)
     where seen.seq >= coalesce(l.pruned_seq, 0) and seen.hash is distinct from
       case when seen.seq = l.pruned_seq then l.pruned_hash
            else (select hash from audit where lane = seen.lane and seq = seen.seq) end
     order by seen.lane`,
    [JSON.stringify(lanes)],
  );
  return lost.map(({ lane, seq }) => {
    return {
      kind: 'checkpoint',
      lane,
      seq,
      message: `Lane ${lane}: row ${seq}, its last at ${at}, is gone or replaced.`,
    };
  });
}
