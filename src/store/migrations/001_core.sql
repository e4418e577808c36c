-- Anything that a model or a tool wrote is kept in `json` columns, which hold text exactly. `jsonb` and
-- `text` refuse a zero character and change a lone surrogate. No query may look inside those columns.

create table settings (
  name text primary key,
  value text not null
);

create table manifests (
  version text primary key,
  source text not null, -- as written: environment variables are not expanded
  loaded_at timestamptz not null default now()
);

create table keys (
  id text primary key,
  name text not null,
  kind text not null check (kind in ('issuer', 'approver', 'operator')),
  groups text[] not null,
  token_hash text not null unique,
  created_at timestamptz not null default now(),
  expires_at timestamptz,
  revoked_at timestamptz
);

create table sessions (
  id text primary key,
  root_id text not null,
  parent_id text,
  lineage text[] not null, -- the ids from the root down to this one
  token_hash text not null unique,
  issuer_id text not null,
  principal json not null,
  principal_id text not null,
  role text not null,
  agent text,
  agents text[] not null,
  narrowed_to json not null,
  scopes text[] not null,
  autonomous boolean not null,
  handoff_call text, -- the session can do nothing until this call has succeeded
  created_at timestamptz not null default now(),
  expires_at timestamptz not null,
  revoked_at timestamptz
);
create index on sessions (root_id);

create table calls (
  id text primary key,
  revision integer not null default 0,
  session_id text not null,
  root_id text not null,
  principal_id text not null,
  agent text,
  tool text not null,
  mode text not null,
  dry_run boolean not null,
  request json not null,
  request_hash text not null,
  key_hash text,
  workflow_id text not null,
  task_queue text not null,
  state text not null,
  digest text not null,
  args json,
  fingerprint text,
  policy_version text,
  side_effect text,
  rule text,
  basis json,
  trace json,
  draws json,
  preview json,
  approval json,
  approver_groups text[], -- as in `approval`, for the inbox to filter on
  result json,
  error json,
  fault json,
  warnings json,
  attempt integer not null default 0,
  undo json,
  undo_state text,
  created_at timestamptz not null default clock_timestamp(),
  checked_at timestamptz,
  asked_at timestamptz,
  answered_at timestamptz,
  executed_at timestamptz,
  finished_at timestamptz,
  lease_until timestamptz, -- until then, the attempt that holds the claim may still be at work
  due_at timestamptz -- when an open call should have moved on; past it, its workflow is looked for
);
create unique index calls_by_key on calls (session_id, key_hash) where key_hash is not null;
create index calls_by_family on calls (root_id, id);
create index calls_asked on calls (root_id, request_hash) where asked_at is not null;
create index calls_pending on calls (root_id) where state = 'pending_approval';
create index calls_inbox on calls (id) where state = 'pending_approval';
create index calls_due on calls (due_at) where due_at is not null;

-- A retry that joined an open call: its own id leads to that call.
create table joins (
  id text primary key,
  call_id text not null references calls on delete cascade
);
create index on joins (call_id);

create table ballots (
  id text primary key,
  call_id text not null references calls on delete cascade,
  approver text not null,
  groups text[] not null,
  verdict text not null,
  digest text not null,
  content json not null,
  cast_at timestamptz not null default clock_timestamp(),
  outcome json -- null until the workflow has counted it
);
create index on ballots (call_id);

create table rollbacks (
  id text primary key,
  target text not null,
  actor text not null,
  task_queue text not null,
  created_at timestamptz not null default now(),
  due_at timestamptz,
  finished_at timestamptz
);
create index on rollbacks (due_at) where due_at is not null;

create table rollback_steps (
  rollback_id text not null references rollbacks on delete cascade,
  position integer not null,
  call_id text not null,
  outcome text check (outcome in ('undone', 'failed', 'not_undoable', 'skipped')),
  reason text,
  primary key (rollback_id, position)
);

create table switches (
  kind text not null check (kind in ('tool', 'agent', 'session', 'suspension')),
  name text not null, -- for a suspension, `<root session>/<tool>`
  actor text not null,
  reason text,
  created_at timestamptz not null default now(),
  until timestamptz,
  primary key (kind, name)
);

create table streaks (
  root_id text not null,
  tool text not null,
  kind text not null, -- a request hash, or 'destructive'
  length integer not null,
  primary key (root_id, tool, kind)
);

create table labels (
  root_id text not null,
  label text not null,
  id bigint generated always as identity,
  call_id text not null,
  tool text not null,
  created_at timestamptz not null default clock_timestamp(),
  primary key (root_id, label, id)
);

create table sources (
  root_id text not null,
  id bigint generated always as identity,
  principal_id text not null,
  kind text not null,
  call_id text,
  tool text,
  content text not null,
  echo text, -- for a result, its call's arguments; for 'written', the letters and digits of the content
  created_at timestamptz not null default now(),
  primary key (root_id, id)
);
create index sources_written on sources (principal_id) where kind = 'written';

create table minted_secrets (
  id text primary key,
  session_id text not null,
  name text not null,
  sealed text not null,
  expires_at timestamptz not null,
  retry_at timestamptz not null default now()
);
create index on minted_secrets (session_id, name);

create table notices (
  id bigint generated always as identity primary key,
  kind text not null,
  message text not null,
  call_id text,
  session_id text,
  tool text,
  groups text[] not null default '{}',
  created_at timestamptz not null default now(),
  dispatched_at timestamptz
);
create index notices_waiting on notices (id) where dispatched_at is null;

create table catalogue (
  name text primary key,
  origin text not null check (origin in ('mcp', 'proxy')),
  server text,
  upstream_name text,
  definition json not null,
  fingerprint text not null,
  proposed json, -- a changed definition that waits for an operator
  proposed_fingerprint text,
  first_seen_at timestamptz not null default now(),
  gone_at timestamptz
);
