-- An MCP client has no call ids: it asks again by repeating its request. A row here says that a call's
-- outcome has not reached the client yet, so the same request collects that outcome and starts nothing.
create table uncollected (
  call_id text primary key references calls on delete cascade,
  session_id text not null,
  request_hash text not null,
  waiter text -- the request that is being held for the outcome, until its client gives up on it
);
create index on uncollected (session_id, request_hash);
