import type { Move } from '../../policy/call/binding.js';
import type { Db } from '../db.js';
import type { Tx } from '../store.js';
import type { CallRow } from './calls.js';

/** Those of `moves` that no operator has accepted since the call was made. */
export async function unacceptedAmong(db: Db, { id }: CallRow, moves: Move[]): Promise<Move[]> {
  if (moves.length === 0) return [];
  return db.query(
    `select * from json_to_recordset($2) as move("from" text, "to" text) where not exists (
       select from target_moves where moved_from = move."from" and moved_to = move."to"
         and accepted_at >= (select created_at from calls where id = $1))`,
    [id, JSON.stringify(moves)],
  );
}

export async function acceptMoves(tx: Tx, moves: Move[]): Promise<void> {
  await tx.send(
    `insert into target_moves (moved_from, moved_to) select * from json_to_recordset($1) as move("from" text, "to" text)
     on conflict (moved_from, moved_to) do update set accepted_at = clock_timestamp()`,
    [JSON.stringify(moves)],
  );
}
