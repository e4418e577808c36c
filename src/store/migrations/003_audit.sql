-- The log is 64 keyed hash chains. A transaction appends to whichever lane is free, so no lock is shared by all.
create table audit_lanes (
  lane integer primary key,
  seq bigint not null default 0,
  hash text not null default '',
  pruned_seq bigint not null default 0, -- where the chain starts once old rows are pruned
  pruned_hash text not null default '',
  pruned_proof text not null default ''
) with (fillfactor = 20);
insert into audit_lanes (lane) select generate_series(0, 63);

-- Orders transactions across lanes.
create sequence audit_position;

create table audit (
  lane integer not null,
  seq bigint not null,
  position bigint not null,
  at timestamptz not null,
  event text not null,
  call_id text,
  session_id text,
  principal text, -- a keyed hash
  tool text,
  actor text,
  rule text,
  data text not null, -- JSON, redacted
  hash text not null,
  primary key (lane, seq)
);
create index on audit (call_id) where call_id is not null;
create index on audit (session_id) where session_id is not null and call_id is null;
