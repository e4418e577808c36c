import type { ServerState } from '../policy/actions/mcp-states.js';
import type { Db } from './db.js';

export interface ServerTrouble {
  server: string;
  state: ServerState;
  reason: string;
  since: Date;
}

export function listTroubles(db: Db): Promise<ServerTrouble[]> {
  return db.query('select server, state, reason, since from mcp_troubles order by server');
}

/** With no `trouble`, the server is in good order. */
export async function recordTrouble(
  db: Db,
  server: string,
  trouble?: Pick<ServerTrouble, 'state' | 'reason'>,
): Promise<void> {
  if (!trouble) return void (await db.query('delete from mcp_troubles where server = $1', [server]));
  await db.query(
    `insert into mcp_troubles as t (server, state, reason) values ($1, $2, $3)
     on conflict (server) do update set state = $2, reason = $3, since = case when t.state = $2 then t.since else now() end
     where (t.state, t.reason) <> ($2, $3)`,
    [server, trouble.state, trouble.reason],
  );
}
