import { getCall } from '../../store/calls/calls.js';
import { sameText } from '../../store/keyring.js';
import { keyByToken } from '../../store/sessions/keys.js';
import { sessionByToken, type Session } from '../../store/sessions/sessions.js';
import { statusOf } from '../../policy/call/lifecycle.js';
import type { Role } from '../../api/operation.js';
import { ToolgateError } from '../../api/error.js';
import type { Actor, Gate } from '../gate.js';
import { requireLimit } from './confine.js';
import type { RoleLimit } from './role-limits.js';

export const ADMIN: Actor = { kind: 'admin', id: 'admin', name: 'admin', groups: [] };

/** Two, while the token is being changed. */
export function adminTokens({ adminToken, previousAdminToken }: Gate['settings']): string[] {
  return [adminToken, previousAdminToken].flatMap((token) => token || []);
}

export function isAdminToken({ settings }: Gate, token: string): boolean {
  return adminTokens(settings).some((admin) => sameText(token, admin));
}

/** Loaded by the first JWT, so that a gateway which gets none never pays for it. */
let jwts: Promise<typeof import('./jwt/session.js')> | undefined;

function refuse(why: string): ToolgateError {
  return new ToolgateError(401, 'unauthorized', why);
}

function actorOf(session: Session): Actor {
  return { kind: 'session', id: session.id, name: session.agent ?? session.id, groups: [], session };
}

export async function asSession({ store }: Gate, session: Session): Promise<Actor> {
  if (session.revoked) throw refuse('This session has been revoked.');
  if (session.expiresAt <= Date.now())
    throw refuse('This session has expired. Ask its issuer for a new one.');
  const state =
    session.handoffCall === null
      ? 'succeeded'
      : ((await getCall(store, session.handoffCall))?.state ?? 'expired');
  if (state !== 'succeeded') {
    const details = { call: session.handoffCall, status: statusOf(state) };
    throw new ToolgateError(
      403,
      'handoff_not_approved',
      `The handoff to this session has not been approved: it is ${details.status}.`,
      details,
    );
  }
  return actorOf(session);
}

/** Every request reads its token from the database, so a revocation holds on every gateway at once. */
export async function authenticate(gate: Gate, token: string | undefined): Promise<Actor> {
  const { store } = gate;
  if (!token) throw refuse('Send a token in the header `Authorization: Bearer <token>`.');
  if (isAdminToken(gate, token)) return ADMIN;
  const session = token.startsWith('tgs_') ? await sessionByToken(store, token) : undefined;
  if (session) return asSession(gate, session);

  const { identity } = gate.policies.current;
  if (identity && !/^tg[a-z]_/.test(token) && token.includes('.')) {
    const { sessionOfJwt } = await (jwts ??= import('./jwt/session.js'));
    return actorOf(await sessionOfJwt(gate, identity, token));
  }

  const key = token.startsWith('tgk_') ? await keyByToken(store, token) : undefined;
  if (!key)
    throw refuse(
      `This token is not known.${identity ? " The identity provider's access token must be a JWT." : ''}`,
    );
  if (key.revokedAt) throw refuse('This key has been revoked.');
  if (key.expiresAt && key.expiresAt.getTime() <= Date.now()) throw refuse('This key has expired.');
  return { kind: key.kind, id: key.id, name: key.name, groups: key.groups, roles: key.roles, line: key.line };
}

function isAllowed({ kind }: Actor, who: readonly Role[]): boolean {
  return who.includes(kind) || (kind === 'admin' && (who.includes('issuer') || who.includes('operator')));
}

/** Without a `limit`, someone who is limited to roles is refused. */
export function authorize(actor: Actor, who: readonly Role[], limit?: RoleLimit): void {
  if (!isAllowed(actor, who))
    throw new ToolgateError(
      403,
      'forbidden',
      `This needs the token of: ${who.join(', ')}. Yours is of kind ${actor.kind}.`,
    );
  requireLimit(actor, limit);
}
