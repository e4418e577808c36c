// Fills a Toolgate schema with calls by SQL alone, for measuring what operators do once the ledger is large.

const BATCH = 20_000;
const CALLS_PER_SESSION = 10;
const DAYS = 90;

/** Filters for `GET /v1/calls`. Each fills a page of 50 from 100,000 seeded calls on, but for the last two. */
export const SEARCHES = {
  'no filter': {},
  'common tool': { tool: 'get_invoice' },
  'rare tool': { tool: 'close_account' },
  principal: { principal: 'customer-7' },
  agent: { agent: 'billing' },
  'common status': { status: 'succeeded' },
  'rare status': { status: 'in_doubt' },
  waiting: { status: 'pending_approval' },
  period: { since: '60d', until: '30d' },
  'common value': { value: 'EUR' },
  'rare value': { value: 'INV-7', argument: 'invoice_id' },
  'tool and status': { tool: 'credit_invoice', status: 'denied' },
  'absent value': { value: 'never-sent' },
  'common filters that never meet': { tool: 'send_email', value: 'EUR' },
};

const hash = (text, bits) =>
  `('x' || left(encode(sha256(convert_to(${text}, 'UTF8')), 'hex'), ${bits / 4}))::bit(${bits})`;
const idOf = (prefix, time, number) =>
  `'${prefix}_' || lpad(to_hex(floor(extract(epoch from ${time}) * 1000)::bigint), 12, '0') || left(md5(${number}::text), 18)`;
/** A number below `range` that depends only on `number` and `salt`, so that every run seeds the same calls. */
const dice = (number, salt, range) => `(hashint8extended(${number}, ${salt}) & 2147483647) % ${range}`;

const INSERT = `
with drawn as materialized (
  select n, n / ${CALLS_PER_SESSION} as family, n % ${CALLS_PER_SESSION} as turn,
         $3::timestamptz + (n / ${CALLS_PER_SESSION} - $4::bigint) * $5::float8 * interval '1 millisecond' as began,
         'customer-' || ${dice(`n / ${CALLS_PER_SESSION}`, 1, 500)} as principal_id,
         (array['support', 'support', 'billing', 'researcher'])[1 + ${dice(`n / ${CALLS_PER_SESSION}`, 2, 4)}] as agent,
         ${dice('n', 3, 1000)} as pick, ${dice('n', 4, 1000)} as luck, 'INV-' || ${dice('n', 5, 800)} as invoice
  from generate_series($1::bigint, $2::bigint) n),
planned as materialized (
  select *, ${idOf('ses', 'began', 'family')} as session_id, began + (turn + 1) * interval '2 seconds' as at,
    case when pick < 500 then 'get_invoice' when pick < 700 then 'search_docs' when pick < 850 then 'credit_invoice'
         when pick < 998 then 'send_email' else 'close_account' end as tool,
    case when luck < 80 then 'denied' when luck < 100 then 'failed' when pick < 700 then 'succeeded'
         when luck < 104 then 'in_doubt' when luck < 112 then 'pending_approval' when luck < 118 then 'rejected'
         when luck < 128 then 'expired' else 'succeeded' end as state,
    case when pick >= 700 and luck between 104 and 299 then 'requires_approval' end as asked_by,
    case when pick < 500 then json_build_object('invoice_id', invoice, 'currency', 'EUR')
         when pick < 700 then json_build_object('query', 'why was invoice ' || n || ' charged twice')
         when pick < 850 then json_build_object('invoice_id', invoice, 'cents', 100 + ${dice('n', 6, 20000)}, 'currency', 'EUR')
         when pick < 998 then json_build_object('to', principal_id || '@example.com', 'body', repeat('About case ' || n || '. ', 12))
         else json_build_object('account', principal_id) end as args
  from drawn),
opened as (
  insert into sessions (id, root_id, lineage, token_hash, issuer_id, principal, principal_id, role, agent, agents,
                        narrowed_to, scopes, autonomous, created_at, expires_at)
  select session_id, session_id, array[session_id], 'seeded ' || session_id, 'admin', json_build_object('id', principal_id),
         principal_id, 'support', agent, array[agent], '[]', '{}', false, began, began + interval '12 hours'
  from planned where turn = 0),
made as (
  insert into calls (id, session_id, root_id, principal_id, agent, tool, mode, dry_run, request, request_hash, workflow_id,
                     task_queue, state, digest, args, side_effect, rule, trace, approval, approver_groups, result, error,
                     created_at, asked_at, finished_at, due_at)
  select id, session_id, session_id, principal_id, agent, tool, 'execute', false, json_build_object('args', args),
         md5(args::text), id, 'seeded', state, md5(id) || md5(tool), args, case when pick < 700 then 'read' else 'write' end,
         case state when 'denied' then 'authorization' else asked_by end,
         json_build_array(json_build_object('rule', 'authorization', 'expression', 'requester == invoice.customer_id',
                                            'outcome', case state when 'denied' then 'deny' else 'pass' end)),
         case when asked_by is not null then json_build_object(
           'required', true, 'approvers', '[]'::json, 'quorum', 1, 'votes', '[]'::json, 'requested_at', at,
           'expires_at', now() + interval '1 year',
           'reasons', json_build_array(json_build_object('rule', asked_by, 'message', 'This tool needs approval.'))) end,
         case when asked_by is not null then '{}'::text[] end,
         case state when 'succeeded' then json_build_object('trust', 'safe', 'flags', '[]'::json, 'value', args) end,
         case when state not in ('succeeded', 'pending_approval') then json_build_object(
           'code', case state when 'denied' then 'not_authorized' when 'failed' then 'tool_error' else state end,
           'message', 'The call did not succeed.') end,
         at, case when asked_by is not null then at end,
         case when state <> 'pending_approval' then at + interval '80 milliseconds' end,
         -- Far enough ahead that no worker goes looking for the workflows that these calls never had.
         case state when 'pending_approval' then now() + interval '1 year' end
  from (select *, ${idOf('call', 'at', 'n')} as id from planned) named
  returning id, session_id, tool, principal_id, agent, args, state, created_at),
indexed as (
  insert into call_terms
  select ${hash('term.text', 64)}::bigint, id, coalesce(${hash('term.argument', 32)}::integer, 0)
  from made, lateral (
    values ('tool:' || tool, null), ('principal:' || principal_id, null), ('agent:' || agent, null)
    union all select 'value:' || lower(trim(value)), key from json_each_text(args)) term(text, argument)
  order by 1, 2),
alerted as (
  insert into notices (kind, message, call_id, session_id, tool, created_at, dispatched_at)
  select case state when 'denied' then 'not_authorized' else state end, 'A call to ' || tool || ' is ' || state || '.',
         id, session_id, tool, created_at, created_at
  from made where state in ('denied', 'in_doubt') order by id)
insert into tallies
select step, case step when 'all' then 'epoch' else date_trunc(step, at, 'UTC') end, tool, measure, key, count(*), sum(ms)
from planned, unnest(array['hour', 'day', 'all']) step, lateral (values
  ('calls', '', 0, state <> 'pending_approval'), ('status', state, 0, state <> 'pending_approval'),
  ('denial', 'not_authorized', 0, state = 'denied'), ('duration', '100', 80, asked_by is null),
  ('asked', asked_by, 0, true), (state, asked_by, 0, state in ('rejected', 'expired')),
  ('approved', asked_by, 0, state = 'succeeded'), ('wait', '60000', 40000, state = 'succeeded' and asked_by is not null)
) counted(measure, key, ms, applies)
where applies and key is not null group by 1, 2, 3, 4, 5
on conflict (step, start, tool, measure, key)
  do update set count = tallies.count + excluded.count, total_ms = tallies.total_ms + excluded.total_ms`;

/**
 * Adds `count` calls, spread over the 90 days up to an hour ago, with their sessions, search terms, alerts and
 * tallies. They have no audit rows and no workflows. Call it again with `from` to grow the same ledger.
 *
 * @param db A migrated store, or a `pg` client whose search path is its schema.
 * @example
 * await seedCalls(store, 100_000);
 * await seedCalls(store, 900_000, { from: 100_000 });
 */
export async function seedCalls(db, count, { from = 0 } = {}) {
  if (![count, from].every((number) => Number.isInteger(number / CALLS_PER_SESSION) && number >= 0))
    throw new RangeError(`\`count\` and \`from\` must be multiples of ${CALLS_PER_SESSION}`);
  const span = DAYS * 86_400_000;
  const start = new Date(Date.now() - 3_600_000 - span);
  for (let first = from; first < from + count; first += BATCH) {
    const last = Math.min(first + BATCH, from + count) - 1;
    await db.query(INSERT, [
      first,
      last,
      start,
      from / CALLS_PER_SESSION,
      (span * CALLS_PER_SESSION) / count,
    ]);
  }
  // As autovacuum would have by now.
  for (const table of ['calls', 'call_terms', 'sessions', 'notices', 'tallies'])
    await db.query(`vacuum analyze ${table}`);
}
