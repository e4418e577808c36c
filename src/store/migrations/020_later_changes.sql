alter table calls
  add column undo_after text, -- sealed: what its undo compares, as it was just after the effect
  add column undo_records text[]; -- hashes of where that was read, by which calls on one record find each other

alter table rollbacks add column force boolean not null default false;
alter table rollback_steps add column needs_force boolean not null default false;

-- An undo put a record back, and it then read differently all the same, as one with an `updated_at` does. Both are keyed hashes.
create table restorations (
  call_id text not null references calls on delete cascade,
  was text not null,
  became text not null,
  primary key (call_id, was)
);
create index on restorations (was);
