import { CALL_COLUMNS, type CallRow } from '../calls/calls.js';
import type { Db } from '../db.js';
import type { Tx } from '../store.js';

export interface Switch {
  /** A suspension is the loop breaker's, for one tool in one family. */
  kind: 'tool' | 'agent' | 'session' | 'suspension';
  name: string;
  actor: string;
  reason?: string;
  until?: Date;
}

export type Target = Pick<Switch, 'kind' | 'name'>;

/** Whether the switch `w` covers the call `c` of the session `s`. It covers all that is delegated below it too. A suspension stops only new calls. */
const COVERS = `((w.kind = 'tool' and w.name = c.tool) or (w.kind = 'agent' and w.name = any(s.agents))
  or (w.kind = 'session' and w.name = any(s.lineage)) or (w.kind = 'suspension' and c.state = 'received' and w.name = c.root_id || '/' || c.tool))`;

export const SWITCH_JSON = `(select json_build_object('kind', w.kind, 'reason', w.reason) from switches w
  where ${COVERS} and (w.until is null or w.until > now()) order by w.kind desc limit 1)`;

/** For the model. An operator's reason is left out, because it may describe an incident. */
export function explainSwitch({ kind, reason }: Pick<Switch, 'kind' | 'reason'>, tool: string): string {
  if (kind === 'suspension') return `\`${tool}\` is suspended for this session because ${reason}.`;
  return `An operator has switched off ${kind === 'tool' ? `\`${tool}\`` : `this ${kind}`}.`;
}

export async function turnOff(tx: Tx, { kind, name, actor, reason, until }: Switch): Promise<void> {
  await tx.query(
    `insert into switches (kind, name, actor, reason, until) values ($1, $2, $3, $4, $5)
     on conflict (kind, name) do update set actor = $3, reason = $4, until = $5, created_at = now()`,
    [kind, name, actor, reason, until],
  );
  tx.audit({ event: 'disabled', actor, ...subjectOf({ kind, name }), data: { kind, name, reason } });
}

/** A session that takes another's place is off if that one was. */
export async function passSwitchOn(tx: Tx, from: string, to: string): Promise<void> {
  const [off] = await tx.query<Switch>(
    `delete from switches where kind = 'session' and name = $1 and (until is null or until > now())
     returning kind, actor, reason, until`,
    [from],
  );
  if (off) await turnOff(tx, { ...off, name: to });
}

/** Switching a session on also lifts the loop breaker's suspensions in it. */
export async function turnOn(tx: Tx, { kind, name }: Target, actor: string): Promise<void> {
  await tx.query(
    `delete from switches where (kind = $1 and name = $2) or ($1 = 'session' and kind = 'suspension'
       and starts_with(name, (select root_id from sessions where id = $2) || '/'))`,
    [kind, name],
  );
  tx.audit({ event: 'enabled', actor, ...subjectOf({ kind, name }), data: { kind, name } });
}

function subjectOf({ kind, name }: Target): { tool?: string; sessionId?: string } {
  if (kind === 'suspension') return { sessionId: name.split('/')[0], tool: name.split('/')[1] };
  return kind === 'tool' ? { tool: name } : kind === 'session' ? { sessionId: name } : {};
}

export function listSwitches(db: Db): Promise<(Switch & { createdAt: Date })[]> {
  return db.query(
    'select kind, name, actor, reason, until, created_at from switches where until is null or until > now() order by created_at desc',
  );
}

/** Some of the calls under `target` that have not been claimed yet. Ask again until there are none. */
export function stoppableCalls(db: Db, { kind, name }: Target, before: Date): Promise<CallRow[]> {
  return db.query(
    `select ${CALL_COLUMNS} from calls c join sessions s on s.id = c.session_id, (select $1::text as kind, $2::text as name) w
     where c.due_at is not null and c.state in ('received', 'pending_approval', 'ready') and c.created_at <= $3 and ${COVERS} limit 20`,
    [kind, name, before],
  );
}
