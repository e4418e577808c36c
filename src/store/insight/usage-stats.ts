import { STATUSES } from '../../policy/call/call.js';
import { isObject, type JsonObject } from '../../policy/values/json.js';
import type { Db } from '../db.js';
import type { Store } from '../store.js';

/** Stands for every name that is no tool's, since a model can make up any number of those. */
export const UNKNOWN_TOOL = '(unknown)';

/** Upper bounds of the histograms, in milliseconds. They are keys in `tallies`, so they cannot change. */
export const BUCKETS = {
  duration: [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 300_000],
  wait: [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600, 14_400, 86_400].map((seconds) => seconds * 1000),
};

export const ANSWERS = ['asked', 'approved', 'edited', 'rejected', 'expired'] as const;

/** The key is: none; a status; an error code; a bucket's bound, twice; how an undo ended; and for the rest, a rule. */
export type Measure = 'calls' | 'status' | 'denial' | 'duration' | 'wait' | 'undo' | (typeof ANSWERS)[number];

export interface UsageRow {
  tool: string;
  measure: Measure;
  key: string;
  count: number;
  totalMs: number;
}

interface Entry {
  at: Date;
  event: string;
  tool?: string;
  actor?: string;
  rule?: string;
  data: string;
  role?: string;
  /** Which of the two tables does not have it yet. */
  toAll: boolean;
  toRole: boolean;
  judged?: boolean;
  /** Only of a call that asked nobody, so that people's time is not counted as Toolgate's. */
  startedAt?: Date;
  askedAt?: Date;
  edited?: boolean;
  /** It had an outcome already: it was a proposal, was released to its client, or was in doubt. */
  endedBefore?: boolean;
}

const ROWS_PER_LANE = 250;
const SPAN = 'span(lane integer, first bigint, last bigint, "toAll" boolean, "toRole" boolean)';
const ADDED = 'count = t.count + excluded.count, total_ms = t.total_ms + excluded.total_ms';
const ENDINGS: readonly string[] = STATUSES;
const EVENTS = [...ENDINGS, 'approval_requested', 'approved', 'undo_failed', 'undo_in_doubt'];

/** An audit row's `data`. Text that was tampered with is `audit verify`'s to report, and must not stop other readers. */
export function dataOf(text: string): JsonObject {
  try {
    const data: unknown = JSON.parse(text);
    return isObject(data) ? data : {};
  } catch {
    return {};
  }
}

function* countsOf(entry: Entry): Generator<[Measure, string, number?]> {
  const { at, event, rule = '', startedAt, askedAt } = entry;
  const timed = (measure: keyof typeof BUCKETS, from: Date): [Measure, string, number] => {
    const ms = Math.max(0, at.getTime() - from.getTime());
    return [measure, String(BUCKETS[measure].find((bound) => ms <= bound) ?? Infinity), ms];
  };
  if (event === 'approval_requested') yield ['asked', rule];
  else if (event === 'approved') {
    const { votes, quorum } = dataOf(entry.data);
    if (Number(votes) < Number(quorum)) return;
    yield [entry.edited ? 'edited' : 'approved', rule];
    if (askedAt) yield timed('wait', askedAt);
  } else if (!ENDINGS.includes(event)) yield ['undo', event.replace('undo_', '')];
  else if (event === 'rolled_back') yield ['undo', 'done'];
  else {
    yield ['status', event];
    if (!entry.endedBefore) yield ['calls', ''];
    if (!entry.endedBefore && startedAt) yield timed('duration', startedAt);
    if (event === 'expired' || (event === 'rejected' && entry.actor)) yield [event, rule];
    const { code } = event === 'denied' ? dataOf(entry.data) : {};
    if (typeof code === 'string') yield ['denial', code];
  }
}

/** True when a lane had more than one batch can take. */
async function tallyBatch(tx: Db, isTool: (name: string) => boolean): Promise<boolean> {
  await tx.query('select from tallied where lane = 0 for update');
  // A lane's rows commit in order, along with its head, so none below the head can still appear.
  // Where the count by role is behind, it has a span of its own, so that it does not hold up the other.
  const spans = await tx.query<{ more: boolean }>(
    `select lane, done + 1 as first, least(goal, done + $1) as last, goal > done + $1 as more, to_all, to_role
     from tallied t join audit_lanes l using (lane), lateral (values
       (t.seq, l.seq, true, t.seq <= t.role_seq + $1),
       (t.role_seq, t.seq, false, true)) span(done, goal, to_all, to_role)
     where goal > done`,
    [ROWS_PER_LANE],
  );
  const entries = await tx.query<Entry>(
    `select a.at, a.event, a.tool, a.actor, a.rule, case when a.event in ('approved', 'denied') then a.data else '' end as data,
            coalesce(c.made_in, (select role from sessions where id = a.session_id)) as role,
            span."toAll", span."toRole", c.*, earlier.*
     from json_to_recordset($1) ${SPAN}
     cross join lateral (select * from audit where lane = span.lane and seq between first and last and event = any($2) offset 0) a
     left join lateral (select side_effect is not null as judged, role as made_in,
                               case when asked_at is null then created_at end as started_at
                        from calls where id = a.call_id offset 0) c on true
     left join lateral (select max(at) filter (where event = 'approval_requested') as asked_at, bool_or(event = 'edited') as edited,
                               bool_or(event = any($3)) as ended_before
                        from audit where call_id = a.call_id and (position, seq) < (a.position, a.seq)) earlier on true`,
    [JSON.stringify(spans), EVENTS, ENDINGS],
  );
  const counts = entries.flatMap((entry) => {
    const tool = entry.tool && (entry.judged || isTool(entry.tool)) ? entry.tool : UNKNOWN_TOOL;
    const { at, toAll: all } = entry;
    const role = entry.toRole ? entry.role : undefined;
    return [...countsOf(entry)].map(([measure, key, ms = 0]) => ({ at, all, role, tool, measure, key, ms }));
  });
  await tx.query(
    `with moved as (
       update tallied set seq = coalesce(reached.seq, tallied.seq), role_seq = coalesce(reached.role_seq, tallied.role_seq)
       from (select lane, max(last) filter (where "toAll") as seq, max(last) filter (where "toRole") as role_seq
             from json_to_recordset($1) ${SPAN} group by lane) reached
       where tallied.lane = reached.lane),
     stepped as (
       select *, case step when 'all' then 'epoch' else date_trunc(step, at, 'UTC') end as start
       from json_to_recordset($2) counted(at timestamptz, "all" boolean, role text, tool text, measure text, key text, ms float8),
            unnest(array['hour', 'day', 'all']) step),
     by_role as (
       insert into role_tallies as t
       select role, step, start, tool, measure, key, count(*), sum(ms) from stepped where role is not null group by 1, 2, 3, 4, 5, 6
       on conflict (role, step, start, tool, measure, key) do update set ${ADDED})
     insert into tallies as t
     select step, start, tool, measure, key, count(*), sum(ms) from stepped where "all" group by 1, 2, 3, 4, 5
     on conflict (step, start, tool, measure, key) do update set ${ADDED}`,
    [JSON.stringify(spans), JSON.stringify(counts)],
  );
  return spans.some(({ more }) => more);
}

/**
 * Adds new audit rows to `tallies`, each once, whichever process wrote them; calls themselves pay nothing for it.
 * False when `patienceMs` ran out with rows left.
 */
export async function catchUp(
  store: Store,
  isTool: (name: string) => boolean,
  patienceMs = 3000,
): Promise<boolean> {
  const behind = await store.query(
    'select 1 from tallied t join audit_lanes l using (lane) where l.seq > least(t.seq, t.role_seq) limit 1',
  );
  if (behind.length === 0) return true;
  const deadline = Date.now() + patienceMs;
  while (await store.transact((tx) => tallyBatch(tx, isTool))) if (Date.now() > deadline) return false;
  return true;
}

export interface Period {
  step: 'hour' | 'day' | 'all';
  since: Date;
  until: Date;
  tool?: string;
  /** Default: every role. */
  roles?: string[];
}

function within({ step, since, until, tool, roles }: Period): [from: string, values: unknown[]] {
  const where = 'step = $1 and start >= $2 and start < $3 and ($4::text is null or tool = $4)';
  return roles
    ? [`from role_tallies where role = any($5) and ${where}`, [step, since, until, tool, roles]]
    : [`from tallies where ${where}`, [step, since, until, tool]];
}

const SUMS = 'measure, key, sum(count)::float8 as count, sum(total_ms) as total_ms';

export function usageByTool(db: Db, period: Period): Promise<UsageRow[]> {
  const [from, values] = within(period);
  return db.query(`select tool, ${SUMS} ${from} group by 1, 2, 3 order by 1, 2, 3`, values);
}

export function usageOverTime(db: Db, period: Period): Promise<(Omit<UsageRow, 'tool'> & { start: Date })[]> {
  const [from, values] = within(period);
  return db.query(
    `select start, ${SUMS} ${from} and measure in ('calls', 'status', 'denial', 'wait') group by 1, 2, 3`,
    values,
  );
}
