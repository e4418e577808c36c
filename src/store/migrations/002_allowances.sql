-- A counter holds the sum of its draws, so that reading it costs the same however many there are.
create table counters (
  bucket text primary key,
  total numeric not null default 0
);

create table draws (
  bucket text not null,
  id bigint generated always as identity,
  owner text not null, -- a call, or a report of outside usage
  kind text not null,
  amount numeric not null,
  drawn_at timestamptz not null default clock_timestamp(),
  primary key (bucket, drawn_at, id)
);
create index on draws (owner);

-- Locks a counter until the transaction ends, lets old draws slide out, and says what is left in the window.
create function lock_counter(name text, window_ms bigint, wanted numeric, ceiling numeric,
                             out used numeric, out retry_after_ms numeric)
language plpgsql as $$
declare
  span interval := window_ms * interval '1 millisecond';
  cutoff timestamptz;
  expired numeric;
begin
  select total into used from counters where bucket = name for update;
  if not found then
    insert into counters (bucket) values (name)
      on conflict (bucket) do update set total = counters.total returning total into used;
  end if;
  if span is null then return; end if;

  cutoff := clock_timestamp() - span;
  with gone as (delete from draws where bucket = name and drawn_at <= cutoff returning amount)
  select sum(amount) into expired from gone;
  if expired is not null then
    update counters set total = total - expired where bucket = name returning total into used;
  end if;

  if used + wanted > ceiling and wanted <= ceiling then
    select extract(epoch from drawn_at - cutoff) * 1000 into retry_after_ms
    from (select drawn_at, sum(amount) over (order by drawn_at, id) as freed from draws where bucket = name) oldest
    where used - freed + wanted <= ceiling
    limit 1;
  end if;
end $$;

-- Counters are locked first and in order, as everywhere else, so that two transactions cannot deadlock.
create function release_draws(holder text, kinds text[]) returns void
language plpgsql as $$
begin
  perform from counters where bucket in (select bucket from draws where owner = holder and kind = any(kinds))
  order by bucket collate "C" for update;
  with gone as (delete from draws where owner = holder and kind = any(kinds) returning bucket, amount)
  update counters set total = total - freed.amount
  from (select bucket, sum(amount) as amount from gone group by bucket) freed
  where counters.bucket = freed.bucket;
end $$;
