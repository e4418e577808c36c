create table users (
  user_id text primary key,
  name jsonb not null,
  email text not null,
  address jsonb not null,
  payment_methods jsonb not null
);

create table products (product_id text primary key, name text not null);

create table variants (
  item_id text primary key,
  product_id text not null references products,
  options jsonb not null,
  available boolean not null,
  price numeric not null
);

create table orders (
  order_id text primary key,
  user_id text not null references users,
  status text not null,
  address jsonb not null,
  items jsonb not null,
  fulfillments jsonb not null,
  payment_history jsonb not null,
  request jsonb -- the customer's cancellation, return or exchange
);

-- Toolgate writes each call's key here, in the transaction of its effect, so a SQL write happens exactly once.
create table toolgate_effects (key text primary key, result text, created_at timestamptz not null default now());

grant select on users, products, variants, orders to retail_tools;
grant update (address) on users to retail_tools;
grant update (status, address, items, payment_history, request) on orders to retail_tools;
grant select, insert, update on toolgate_effects to retail_tools;

-- `items` with each of `old_ids` swapped for the variant at the same place in `new_ids`. An id that is
-- listed once swaps one item, even if the order holds two of it.
create function swap_items(items jsonb, old_ids text[], new_ids text[]) returns jsonb stable return (
  select jsonb_agg(item || coalesce(to_jsonb(variants) - 'available', '{}') order by place)
  from (
    select item, place, row_number() over (partition by item->>'item_id' order by place)::integer as nth
    from jsonb_array_elements(items) with ordinality as listed (item, place)
  ) as numbered
  left join variants on item_id = new_ids[(array_positions(old_ids, item->>'item_id'))[nth]]
);

create function total_of(items jsonb) returns numeric immutable return (
  select sum((item->>'price')::numeric) from jsonb_array_elements(items) as item
);

-- An entry for `payment_history`. A negative amount is a refund.
create function payment(amount numeric, method text) returns jsonb stable return jsonb_build_object(
  'transaction_type', case when amount < 0 then 'refund' else 'payment' end,
  'amount', abs(amount),
  'payment_method_id', method
);
