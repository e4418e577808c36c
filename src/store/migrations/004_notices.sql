alter table notices
  -- Makes the notice's workflow and message ids differ from those of any other database.
  add column nonce text not null default left(gen_random_uuid()::text, 8),
  add column channels text[], -- who is to get it; null until that is decided
  add column routed_at timestamptz, -- set only if some channel is to get it
  add column held boolean not null default false, -- one alert too many, waiting to be summed up
  add column held_back integer not null default 0, -- how many other alerts this one stands for
  add column delivered text[] not null default '{}';

create index notices_routed on notices (routed_at) where routed_at is not null;
create index notices_held on notices (created_at) where held;
