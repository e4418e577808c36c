-- A call that a model proposed through the LLM proxy, and that is held for the client or was handed to it.
create table proxy_calls (
  call_id text primary key references calls on delete cascade,
  session_id text not null,
  root_id text not null,
  request_key text, -- while it is held: a hash of the request whose reply holds it, which a retry repeats
  proposal json, -- while it is held: the call in the provider's format
  match_key text, -- once handed over: a hash of the id, name and arguments that the client was given
  closed_at timestamptz -- when the client was given the call, or told why not
);
create index proxy_calls_held on proxy_calls (session_id) where closed_at is null;
create index proxy_calls_handed on proxy_calls (root_id, match_key) where match_key is not null;

-- What was decided about a message or a tool result. Every turn sends the history again, and gets the same.
create table proxy_verdicts (
  session_id text not null references sessions on delete cascade,
  key text not null,
  verdict json not null,
  primary key (session_id, key)
);

-- Who brought each tool into the catalogue, so that no one can fill it.
create table proxy_sightings (
  name text primary key,
  principal_id text not null
);
