import { checkRange, type Problem } from './audit/verify.js';
import { AUDIT_LANES, proofOf } from './audit/log.js';
import { idFloor } from './keyring.js';
import { pruneWrites } from './sessions/sources.js';
import type { Store } from './store.js';

export interface Removed {
  calls: number;
  sessions: number;
  audit_rows: number;
  alerts: number;
}

export interface Pruning {
  store: Store;
  before: Date;
  dryRun: boolean;
  /** Both are added to. */
  removed: Removed;
  problems: Problem[];
}

/** Does one batch from `after` ('' at first), and says where to go on. Undefined when it has finished. */
type Stage = (pruning: Pruning, after: string) => Promise<string | undefined>;

const BATCH = 1000;
const TERMS_BATCH = 20_000;

/** Whether the call `c` is open, in doubt, or being undone. */
const UNSETTLED = `(c.due_at is not null or c.state = 'in_doubt' or coalesce(c.undo_state in ('running', 'in_doubt'), false)
  or c.id in (select call_id from rollback_steps where outcome is null
              and rollback_id = any(array(select id from rollbacks where due_at is not null))))`;

/** Whether every session of the family `f` had ended by $1, and nothing of it is unfinished. */
const CLOSED = `(
  not exists (select from sessions s where s.root_id = f.root_id and (
    s.expires_at >= $1 and not exists (select from sessions where id = any(s.lineage) and revoked_at < $1)
    or exists (select from minted_secrets where session_id = s.id)))
  and not exists (select from calls c where c.root_id = f.root_id and (c.finished_at >= $1 or ${UNSETTLED})))`;

// A family that is not closed still needs its keys, its rejections, its proposals, its handoffs, and every effect
// that a rollback would have to undo or report.
const SPENT = `(c.key_hash is null and c.mode = 'execute' and c.workflow_id = c.id
  and (c.state in ('denied', 'expired', 'cancelled', 'failed') or c.state = 'succeeded' and c.side_effect = 'read'))`;

const calls: Stage = async ({ store, before, dryRun, removed }, after) => {
  const [batch] = await store.query<{ last?: string; count: number }>(
    `with batch as (select id, root_id from calls where id > $2 and id < $3 order by id limit ${BATCH}),
     closed as materialized (select root_id from (select distinct root_id from batch) f where ${CLOSED}),
     old as (select id, revision from calls c where id = any(array(select id from batch))
             and c.finished_at < $1 and not ${UNSETTLED} and (root_id in (select root_id from closed) or ${SPENT})),
     gone as (delete from calls using old where not $4 and calls.id = old.id and calls.revision = old.revision returning 1)
     select (select max(id) from batch) as last,
            (case when $4 then (select count(*) from old) else (select count(*) from gone) end)::integer as count`,
    [before, after, idFloor('call', before.getTime()), dryRun],
  );
  removed.calls += batch?.count ?? 0;
  return batch?.last;
};

// What an untrusted session wrote is left to the next stage. A session that the identity provider's next token will
// go on with loses all but its row, and so keeps its labels, counters and kill switch.
const sessions: Stage = async ({ store, before, dryRun, removed }, after) => {
  const [batch] = await store.query<{ last?: string; count: number }>(
    `with batch as (select distinct root_id from sessions where root_id > $2 and root_id < $3 order by root_id limit ${BATCH / 10}),
     closed as materialized (select root_id from batch f where ${CLOSED}
                             and ($4 or not exists (select from calls where root_id = f.root_id))),
     kept as (select session_id from identity_sessions where session_id = any(array(select root_id from closed))),
     members as (select id from sessions where root_id = any(array(select root_id from closed)) and id not in (table kept)),
     roots as (select root_id from closed where not $4),
     no_labels as (delete from labels where root_id = any(array(table roots except table kept))),
     no_verdicts as (delete from proxy_verdicts where not $4 and session_id = any(array(table kept))),
     no_sources as (delete from sources where root_id = any(array(table roots)) and kind <> 'written'),
     no_vouches as (delete from vouches where root_id = any(array(table roots))),
     no_streaks as (delete from streaks where root_id = any(array(table roots))),
     no_switches as (delete from switches where not $4 and kind in ('session', 'suspension')
                     and split_part(name, '/', 1) in (table members)),
     no_sessions as (delete from sessions where not $4 and id = any(array(table members)))
     select (select max(root_id) from batch) as last, (select count(*) from members)::integer as count`,
    [before, after, idFloor('ses', before.getTime()), dryRun],
  );
  removed.sessions += batch?.count ?? 0;
  return batch?.last;
};

const writes: Stage = async ({ store, before, dryRun }, after) =>
  dryRun ? undefined : pruneWrites(store, before, after);

// Limits `per: session` leave a counter for each family.
const counters: Stage = async ({ store, dryRun }, after) => {
  if (dryRun) return undefined;
  const [batch] = await store.query<{ last?: string }>(
    `with batch as (select bucket, substring(bucket from ',"session","(ses_[0-9a-f]+)"]$') as root_id
                    from counters where bucket > $1 order by bucket limit ${BATCH}),
     old as (select bucket from batch where root_id is not null and not exists (select from sessions where id = batch.root_id)),
     no_draws as (delete from draws where bucket = any(array(table old))),
     no_counters as (delete from counters where bucket = any(array(table old)))
     select max(bucket) as last from batch`,
    [after],
  );
  return batch?.last;
};

// The index of terms is in order of term, not of call, so it is swept from end to end.
const terms: Stage = async ({ store, before, dryRun }, after) => {
  if (dryRun) return undefined;
  const [term = '-9223372036854775808', callId = ''] = after ? after.split(' ') : [];
  const [batch] = await store.query<{ last: string }>(
    `with batch as (select ctid, term, call_id from call_terms where (term, call_id) > ($1, $2)
                    order by term, call_id limit ${TERMS_BATCH}),
     edge as (select term, call_id from batch order by term desc, call_id desc limit 1),
     gone as (delete from call_terms where ctid = any(array(
       select ctid from (table batch union select t.ctid, term, call_id from edge join call_terms t using (term, call_id)) seen
       where call_id < $3 and not exists (select from calls where id = seen.call_id offset 0))))
     select term || ' ' || call_id as last from edge`,
    [term, callId, idFloor('call', before.getTime())],
  );
  return batch?.last;
};

const alerts: Stage = async ({ store, before, dryRun, removed }, after) => {
  const [batch] = await store.query<{ last?: string; count: number }>(
    `with batch as (select * from notices where id > $2 order by id limit ${BATCH}),
     old as (select id from batch where created_at < $1 and dispatched_at is not null and not held
             and not exists (select from calls c where c.id = batch.call_id and ${UNSETTLED})),
     gone as (delete from notices where not $3 and id = any(array(table old)))
     select (select max(id) from batch having min(created_at) < $1) as last, (select count(*) from old)::integer as count`,
    [before, after || '0', dryRun],
  );
  removed.alerts += batch?.count ?? 0;
  return batch?.last;
};

const rollbacks: Stage = async ({ store, before, dryRun }) => {
  const gone = await store.query(
    'delete from rollbacks where id in (select id from rollbacks where finished_at < $1 and not $2 limit 100) returning id',
    [before, dryRun],
  );
  return gone.length > 0 ? '' : undefined;
};

/**
 * A chain can lose only its beginning, so a lane stops at the first row that is too new, is not tallied yet, or
 * belongs to an unsettled call. Rows are verified first: pruning must not wipe out the signs of tampering.
 */
const audit: Stage = async ({ store, before, dryRun, removed, problems }, after) => {
  const [laneText = '0', seq, hash = ''] = after ? after.split(' ') : [];
  const lane = Number(laneText);
  const nextLane = lane + 1 < AUDIT_LANES ? String(lane + 1) : undefined;
  const { rows, next, signer, ...checked } = await checkRange(store, lane, seq ? { seq, hash } : undefined);
  const [limits] = await store.query<{ tallied: string; unsettled: string[] }>(
    `select seq as tallied, array(select id from calls c where id = any($2) and ${UNSETTLED}) as unsettled
     from tallied where lane = $1`,
    [lane, [...new Set(rows.flatMap(({ at, callId }) => (callId && at < before ? callId : [])))]],
  );
  const unsettled = new Set<string | undefined>(limits?.unsettled);
  const stop = rows.findIndex(
    (row) => row.at >= before || unsettled.has(row.callId) || Number(row.seq) > Number(limits?.tallied ?? 0),
  );
  const old = stop < 0 ? rows : rows.slice(0, stop);
  const last = old.at(-1);
  if (!last) return nextLane;
  if (checked.problems.length > 0 || !signer) {
    problems.push(...checked.problems.slice(0, 1));
    return nextLane;
  }
  if (!dryRun) {
    await store.query(
      `with moved as (update audit_lanes set pruned_seq = $2, pruned_hash = $3, pruned_proof = $4
                      where lane = $1 and pruned_seq < $2 and secret_id is not distinct from $7 returning lane),
       noted as (insert into settings select 'pruned_before', $6 from moved
                 on conflict (name) do update set value = greatest(settings.value collate "C", excluded.value))
       delete from audit where lane = (table moved) and seq > $5 and seq <= $2`,
      [
        lane,
        last.seq,
        last.hash,
        proofOf(signer, 'pruned', lane, last),
        checked.start.seq,
        before.toISOString(),
        signer.secretId,
      ],
    );
  }
  removed.audit_rows += old.length;
  return stop < 0 && next ? `${lane} ${next.seq} ${next.hash}` : nextLane;
};

/** In order. Each change is one statement, so a prune that is interrupted leaves nothing half done. */
export const STAGES: readonly Stage[] = [calls, sessions, writes, counters, terms, alerts, rollbacks, audit];
