-- Who is signed in to the console. Kept here so that signing out holds on every gateway.
create table sign_ins (
  token_hash text primary key,
  method text not null check (method in ('key', 'admin', 'oidc', 'dev')),
  key_id text references keys on delete cascade,
  voucher text not null, -- a keyed hash of the setting that let the person in; when it changes, they are out
  name text not null,
  groups text[] not null,
  approver boolean not null,
  operator boolean not null,
  created_at timestamptz not null default now(),
  expires_at timestamptz not null
);
create index on sign_ins (expires_at);
