// Sessions that the identity provider's tokens stand for: one for each issuer, subject and client.
import { confirmersOf } from '../../policy/decide/voting.js';
import type { TokenGrant } from '../../policy/identity.js';
import type { Db } from '../db.js';
import { passSwitchOn } from '../limits/switches.js';
import type { Tx } from '../store.js';
import { createSession, revokeSession, SESSION_JSON, type Session } from './sessions.js';

/** The `issuerId` of these sessions and their children. No key has it, so no issuer reaches them. */
export const IDENTITY_ISSUER = 'identity';

export interface IdentityKey {
  issuer: string;
  subject: string;
  client: string;
}

/** What is known of a token, apart from what it grants. */
export interface TokenStamp extends IdentityKey {
  /** In seconds. */
  issuedAt: number;
  /** In milliseconds. */
  expiresAt: number;
  digest: string;
}

export interface IdentitySession extends IdentityKey {
  session: Session;
  issuedAt: number;
  seen: string[];
  validFrom: number;
  /** Set while the session is revoked. After the `agent` or the `provider`, a new token with a role resumes it. */
  endedBy?: 'agent' | 'provider' | 'operator';
}

/** Whoever revoked a session without saying so counts as an operator. */
export const IDENTITY_COLUMNS = `i.issuer, i.subject, i.client, i.issued_at::float8, i.seen, i.valid_from::float8,
  case when s.revoked_at is not null then coalesce(i.ended_by, 'operator') end as ended_by, ${SESSION_JSON} as session`;
export const IDENTITIES = 'identity_sessions i join sessions s on s.id = i.session_id';

export async function findIdentity(
  db: Db,
  { issuer, subject, client }: IdentityKey,
): Promise<IdentitySession | undefined> {
  const [found] = await db.query<IdentitySession>(
    `select ${IDENTITY_COLUMNS} from ${IDENTITIES} where (i.issuer, i.subject, i.client) = ($1, $2, $3)`,
    [issuer, subject, client],
  );
  return found;
}

export async function identityOf(db: Db, sessionId: string): Promise<IdentitySession | undefined> {
  const text = `select ${IDENTITY_COLUMNS} from ${IDENTITIES} where i.session_id = $1`;
  return (await db.query<IdentitySession>(text, [sessionId]))[0];
}

/** The lock is on the key, since there may be no row yet, and two first requests must open one session. */
export async function lockIdentity(tx: Tx, key: IdentityKey): Promise<IdentitySession | undefined> {
  await tx.send('select pg_advisory_xact_lock(hashtextextended($1, 0))', [
    JSON.stringify([key.issuer, key.subject, key.client]),
  ]);
  return findIdentity(tx, key);
}

/** Locks the identity whose session this is, if it is one's. */
export async function lockIdentityOf(tx: Tx, sessionId: string): Promise<IdentitySession | undefined> {
  const found = await identityOf(tx, sessionId);
  const locked = found && (await lockIdentity(tx, found));
  return locked?.session.id === sessionId ? locked : undefined;
}

async function newSession(
  tx: Tx,
  client: string,
  { role, principal, scopes, expiresAt }: TokenGrant & { expiresAt: number },
  actor: string,
): Promise<Session> {
  const terms = { agent: client || null, narrowedTo: [], autonomous: false, handoffCall: null };
  const grant = { ...terms, role, principal, scopes, expiresAt, issuerId: IDENTITY_ISSUER };
  // Its own token is thrown away, so nothing but the provider's opens it.
  return (await createSession(tx, grant, actor)).session;
}

export async function openIdentity(tx: Tx, token: TokenStamp, grant: TokenGrant): Promise<Session> {
  const { issuer, subject, client, issuedAt, expiresAt, digest } = token;
  const session = await newSession(tx, client, { ...grant, expiresAt }, issuer);
  await tx.send(
    `insert into identity_sessions (issuer, subject, client, session_id, names, issued_at, seen)
     values ($1, $2, $3, $4, $5, $6, $7)`,
    [issuer, subject, client, session.id, confirmersOf(grant.principal), issuedAt, [digest]],
  );
  return session;
}

export async function noteToken(tx: Tx, { session }: IdentitySession, token: TokenStamp): Promise<void> {
  await tx.send(
    `update identity_sessions set issued_at = $2, seen = array_append(case when issued_at = $2 then seen end, $3::text)
     where session_id = $1`,
    [session.id, token.issuedAt, token.digest],
  );
}

/** Says who is about to revoke a session. Nobody can put their own name over an operator's. */
export async function noteEnding(
  tx: Tx,
  { id, issuerId }: Session,
  by: NonNullable<IdentitySession['endedBy']>,
): Promise<void> {
  const known = issuerId === IDENTITY_ISSUER ? await lockIdentityOf(tx, id) : undefined;
  if (!known || known.endedBy === 'operator') return;
  await tx.send('update identity_sessions set ended_by = $2 where session_id = $1', [id, by]);
}

/** Children are revoked only through their parent, so they would otherwise come back with it. */
export async function resumeIdentity(tx: Tx, { session }: IdentitySession, token: TokenStamp): Promise<void> {
  const { id, principal } = session;
  await tx.send('update sessions set revoked_at = null where id = $1', [id]);
  await tx.send(
    'update sessions set revoked_at = coalesce(revoked_at, now()) where root_id = $1 and id <> $1',
    [id],
  );
  await tx.send('update identity_sessions set ended_by = null, valid_from = $2 where session_id = $1', [
    id,
    token.issuedAt,
  ]);
  tx.audit({ event: 'session_resumed', sessionId: id, principalId: principal.id, actor: token.issuer });
}

/**
 * Lets the session last as long as the token, and gives it `grant` if that is new. Children follow it for their first
 * 12 hours. They never get wider, and they end with the role or the principal under which they were handed their work.
 */
export async function changeGrant(
  tx: Tx,
  known: IdentitySession,
  { issuer, expiresAt }: TokenStamp,
  grant: TokenGrant | undefined,
): Promise<Session> {
  const session = { ...known.session, ...grant, revoked: false };
  const { id, role, principal, scopes } = session;
  const values = [id, role, JSON.stringify(principal), principal.id, scopes, new Date(expiresAt)];
  // The first session first: a delegation holds its row, and the next statement then sees that child.
  await tx.send(
    `update sessions set role = $2, principal = $3, principal_id = $4, scopes = $5, expires_at = greatest(expires_at, $6),
       earlier_roles = array_remove(array_append(earlier_roles, role), $2)
     where id = $1`,
    values,
  );
  await tx.send(
    `update sessions set revoked_at = case when role <> $2 or principal_id <> $4 then now() end,
       principal = case when principal_id = $4 then $3::json else principal end,
       scopes = array(select scope from unnest(scopes) scope where scope = any($5::text[])),
       expires_at = greatest(expires_at, least($6, created_at + interval '12 hours'))
     where root_id = $1 and id <> $1 and revoked_at is null`,
    values,
  );
  if (grant) {
    await tx.send('update identity_sessions set names = $2 where session_id = $1', [
      id,
      confirmersOf(principal),
    ]);
    // They were minted for what the session was.
    await tx.send(
      'update minted_secrets set expires_at = now() where session_id in (select id from sessions where root_id = $1)',
      [id],
    );
    const data = { role, scopes, previous_role: known.session.role };
    tx.audit({ event: 'session_changed', sessionId: id, principalId: principal.id, actor: issuer, data });
  }
  return { ...session, expiresAt: Math.max(session.expiresAt, expiresAt) };
}

/** Whether a session is still what it was when its request began. No new token changes it until the transaction ends. */
export async function holdGrant(tx: Tx, parent: Session): Promise<boolean> {
  if (parent.issuerId !== IDENTITY_ISSUER) return true;
  await tx.send('select from sessions where id = $1 for no key update', [parent.rootId]);
  const same = await tx.query(
    `select 1 from sessions s where id = $1 and role = $2 and principal_id = $3 and scopes @> $4::text[]
       and not exists (select from sessions where id = any(s.lineage) and revoked_at is not null)`,
    [parent.id, parent.role, parent.principal.id, parent.scopes],
  );
  return same.length > 0;
}

/** Ends the session and puts a clean one in its place. Tokens that were refused before stay refused. */
export async function replaceSession(tx: Tx, known: IdentitySession, actor: string): Promise<Session> {
  const { session: old, endedBy } = known;
  await revokeSession(tx, old, actor);
  const session = await newSession(tx, known.client, old, actor);
  await tx.send('update identity_sessions set session_id = $2, ended_by = $3 where session_id = $1', [
    old.id,
    session.id,
    endedBy === 'operator' ? 'agent' : endedBy,
  ]);
  if (endedBy) await tx.send('update sessions set revoked_at = now() where id = $1', [session.id]);
  await passSwitchOn(tx, old.id, session.id);
  const data = { next: session.id };
  tx.audit({ event: 'session_reset', sessionId: old.id, principalId: old.principal.id, actor, data });
  return session;
}
