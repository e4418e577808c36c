import type { Caller } from '../../policy/decide/grants.js';
import type { Db } from '../db.js';
import { hashToken, newId, newToken, type Keyring } from '../keyring.js';
import type { Tx } from '../store.js';
import { auditSession } from '../audit/events.js';

export interface Session extends Caller {
  parentId: string | null;
  /** The ids from the root down to this one. */
  lineage: string[];
  issuerId: string;
  handoffCall: string | null;
  /** In milliseconds. */
  createdAt: number;
  expiresAt: number;
  revoked: boolean;
}

/** The session `s` as one JSON column, so that a query can fetch it beside a call. */
export const SESSION_JSON = `json_build_object(
  'id', s.id, 'rootId', s.root_id, 'parentId', s.parent_id, 'lineage', s.lineage, 'issuerId', s.issuer_id,
  'principal', s.principal, 'role', s.role, 'agent', s.agent, 'agents', s.agents, 'narrowedTo', s.narrowed_to,
  'scopes', s.scopes, 'autonomous', s.autonomous, 'handoffCall', s.handoff_call,
  'createdAt', floor(extract(epoch from s.created_at) * 1000), 'expiresAt', floor(extract(epoch from s.expires_at) * 1000),
  'revoked', s.revoked_at is not null
    or (s.parent_id is not null and exists (select from sessions where id = any(s.lineage) and revoked_at is not null)))`;

type Grant = Pick<
  Session,
  | 'principal'
  | 'role'
  | 'agent'
  | 'narrowedTo'
  | 'scopes'
  | 'autonomous'
  | 'issuerId'
  | 'expiresAt'
  | 'handoffCall'
>;

export async function createSession(
  tx: Tx,
  grant: Grant,
  actor: string,
  parent?: Session,
  token = newToken('tgs'),
): Promise<{ session: Session; token: string }> {
  const id = newId('ses');
  const session: Session = {
    ...grant,
    id,
    rootId: parent?.rootId ?? id,
    parentId: parent?.id ?? null,
    lineage: [...(parent?.lineage ?? []), id],
    agents: [...(parent?.agents ?? []), grant.agent ?? ''],
    createdAt: Date.now(),
    revoked: false,
  };
  const {
    rootId,
    parentId,
    lineage,
    issuerId,
    principal,
    role,
    agent,
    agents,
    narrowedTo,
    scopes,
    autonomous,
    handoffCall,
  } = session;
  await tx.query(
    `insert into sessions (id, root_id, parent_id, lineage, token_hash, issuer_id, principal, principal_id, role, agent,
                           agents, narrowed_to, scopes, autonomous, handoff_call, expires_at)
     values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)`,
    [
      id,
      rootId,
      parentId,
      lineage,
      hashToken(token),
      issuerId,
      JSON.stringify(principal),
      principal.id,
      role,
      agent,
      agents,
      JSON.stringify(narrowedTo),
      scopes,
      autonomous,
      handoffCall,
      new Date(session.expiresAt),
    ],
  );
  const data = { role, agent, parent: parentId, tools: narrowedTo, scopes, autonomous };
  auditSession(tx, { id, principal }, parent ? 'delegated' : 'session_created', data, { actor });
  return { session, token };
}

/**
 * Opens the one child that a handoff is good for. A repeated request gets the same child and the same token, which
 * is derived, because no token is stored.
 */
export async function childOfHandoff(
  tx: Tx,
  keyring: Keyring,
  grant: Grant & { handoffCall: string },
  actor: string,
  parent: Session,
): Promise<{ session: Session; token: string }> {
  const [locked] = await tx.query<{ tokenHash: string }>(
    'select token_hash from sessions where id = $1 for no key update',
    [parent.id],
  );
  if (!locked) throw new Error(`the session ${parent.id} is gone`);
  const token = `tgs_${keyring.sign('proof', 'child', locked.tokenHash, grant.handoffCall)}`;
  // The hash changes only for a child whose token was made in another way: by 0.1.0, or under another secret.
  const [earlier] = await tx.query<{ session: Session }>(
    `update sessions s set token_hash = $3
     where id = (select min(id) from sessions where root_id = $1 and handoff_call = $2)
     returning ${SESSION_JSON} as session`,
    [parent.rootId, grant.handoffCall, hashToken(token)],
  );
  return earlier ? { ...earlier, token } : createSession(tx, grant, actor, parent, token);
}

export async function sessionByToken(db: Db, token: string): Promise<Session | undefined> {
  return (
    await db.query<{ session: Session }>(
      `select ${SESSION_JSON} as session from sessions s where token_hash = $1`,
      [hashToken(token)],
    )
  )[0]?.session;
}

export async function getSession(db: Db, id: string): Promise<Session | undefined> {
  return (
    await db.query<{ session: Session }>(`select ${SESSION_JSON} as session from sessions s where id = $1`, [
      id,
    ])
  )[0]?.session;
}

/** Its children end with it, because a session counts as revoked when any above it is. */
export async function revokeSession(
  tx: Tx,
  { id, rootId, principal }: Session,
  actor: string,
): Promise<void> {
  await tx.query('update sessions set revoked_at = coalesce(revoked_at, now()) where id = $1', [id]);
  await tx.query(
    `update minted_secrets set expires_at = now()
     where session_id in (select id from sessions where root_id = $1 and $2 = any(lineage))`,
    [rootId, id],
  );
  tx.audit({ event: 'session_revoked', sessionId: id, principalId: principal.id, actor });
  tx.announce('sweep');
}
