-- What a call can be found by: its tool, principal, agent and argument values, each as a 64-bit hash. An index on
-- `calls` would be written again at every move of a call; these rows are written once.
create table call_terms (
  term bigint not null,
  call_id text not null,
  argument integer not null, -- for a value, a hash of the name of the argument that holds it; otherwise 0
  primary key (term, call_id, argument)
);

create index calls_ended on calls (state, id) where due_at is null;
-- With the state in front, running calls are found without reading past all those that wait for approval.
drop index calls_due;
create index calls_due on calls (state, due_at) where due_at is not null;
create index calls_undo_stuck on calls (undo_state, id) where undo_state in ('failed', 'in_doubt');
create index notices_by_kind on notices (kind, id);

-- Sums over the audit log, for charts and metrics. They outlive the rows that they were taken from.
create table tallies (
  step text not null check (step in ('hour', 'day', 'all')),
  start timestamptz not null,
  tool text not null,
  measure text not null,
  key text not null,
  count bigint not null,
  total_ms double precision not null,
  primary key (step, start, tool, measure, key)
) with (fillfactor = 70);

-- How far each lane of the audit log has been added to `tallies`.
create table tallied (
  lane integer primary key,
  seq bigint not null default 0
) with (fillfactor = 20);
insert into tallied (lane) select lane from audit_lanes;

alter table audit_lanes add column proof text not null default ''; -- a signature of `seq` and `hash`
alter table calls add column traceparent text; -- what the spans of its steps hang from, when tracing is on
