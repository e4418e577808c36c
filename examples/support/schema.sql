create table orders (
  id text primary key,
  customer_id text not null,
  item text not null,
  paid_cents integer not null,
  -- The manifest has this rule too. Here it also holds when two refunds are judged at the same moment.
  refunded_cents integer not null default 0 check (refunded_cents between 0 and paid_cents)
);

create table tickets (
  id integer primary key,
  customer_id text not null,
  subject text not null,
  status text not null default 'open'
);

create table comments (
  id integer generated always as identity primary key,
  ticket_id integer not null references tickets,
  author text not null,
  body text not null
);

-- Toolgate writes each call's key here, in the transaction of its effect, so a SQL write happens exactly once.
create table toolgate_effects (key text primary key, result text, created_at timestamptz not null default now());

grant select, update (refunded_cents) on orders to shop_tools;
grant select, update (status) on tickets to shop_tools;
grant select, insert, delete on comments to shop_tools;
grant select, insert, update on toolgate_effects to shop_tools;

insert into orders (id, customer_id, item, paid_cents) values
  ('A-100', 'customer-1', 'espresso machine', 32000),
  ('A-101', 'customer-1', 'milk jug', 2400),
  ('B-200', 'customer-2', 'coffee grinder', 14000);

insert into tickets (id, customer_id, subject) values (1, 'customer-1', 'The espresso machine leaks');
