import { ToolgateError } from '../../../api/error.js';
import { ProviderKeys } from '../../../config/provider-keys.js';
import { grantOf, type Identity, type TokenGrant } from '../../../policy/identity.js';
import { canonicalJson } from '../../../policy/values/json.js';
import {
  changeGrant,
  findIdentity,
  lockIdentity,
  noteEnding,
  noteToken,
  openIdentity,
  resumeIdentity,
  type IdentitySession,
  type TokenStamp,
} from '../../../store/sessions/identities.js';
import { revokeSession, type Session } from '../../../store/sessions/sessions.js';
import type { Tx } from '../../../store/store.js';
import type { Gate } from '../../gate.js';
import { refusal, verifyToken } from './verify.js';

/** A grant, or why the token has none. */
type Granted = TokenGrant | string;

const providers = new WeakMap<Gate, ProviderKeys>();

function keysOf(gate: Gate, { issuer }: Identity): ProviderKeys {
  const known = providers.get(gate);
  if (known?.issuer === issuer) return known;
  const keys = new ProviderKeys(issuer, (reason) =>
    gate.log.warn({ issuer, reason }, 'the identity provider cannot be asked for its keys'),
  );
  providers.set(gate, keys);
  return keys;
}

/** `iat` counts whole seconds, so tokens of the same second rank by when they were first seen. */
function rankOf({ issuedAt, digest }: TokenStamp, known: IdentitySession): 'new' | 'latest' | 'older' {
  if (issuedAt !== known.issuedAt) return issuedAt > known.issuedAt ? 'new' : 'older';
  if (!known.seen.includes(digest)) return 'new';
  return known.seen.at(-1) === digest ? 'latest' : 'older';
}

function differs(session: Session, { role, principal, scopes }: TokenGrant): boolean {
  const granted = [session.role, session.principal, session.scopes];
  return canonicalJson(granted) !== canonicalJson([role, principal, scopes]);
}

const noRole = (why: string): ToolgateError => new ToolgateError(403, 'no_role', why);

/** The answer, when it takes no change to the store. */
function answerFrom(
  known: IdentitySession | undefined,
  token: TokenStamp,
  grant: Granted,
): Session | ToolgateError | undefined {
  if (!known) return typeof grant === 'string' ? noRole(grant) : undefined;
  const { session, endedBy, validFrom } = known;
  // Not a 401, since no new token would help.
  if (endedBy === 'operator')
    return new ToolgateError(
      403,
      'session_revoked',
      'An operator has revoked this session, and only an operator can start it afresh.',
    );
  const rank = rankOf(token, known);
  if (rank === 'new') return undefined;
  if (endedBy === 'agent' || token.issuedAt < validFrom)
    return refusal('This token was revoked with its session. Get a new one from the identity provider.');
  if (typeof grant === 'string') return rank === 'older' || endedBy ? noRole(grant) : undefined;
  if (!endedBy && !differs(session, grant)) return token.expiresAt > session.expiresAt ? undefined : session;
  // It must neither bring back rights that were taken away, nor gain those of the newer token.
  if (rank === 'older') return refusal('A newer token has changed what this session may do. Use that one.');
  return undefined;
}

/** Makes the session what this token says. Its id stays, and with it its labels, budgets, calls and idempotency keys. */
async function follow(tx: Tx, token: TokenStamp, grant: Granted): Promise<Session | ToolgateError> {
  const known = await lockIdentity(tx, token);
  const answer = answerFrom(known, token, grant);
  if (answer) return answer;
  if (known && rankOf(token, known) === 'new') await noteToken(tx, known, token);
  if (typeof grant === 'string') {
    if (known) await noteEnding(tx, known.session, 'provider');
    if (known && !known.endedBy) await revokeSession(tx, known.session, token.issuer);
    return noRole(grant);
  }
  if (!known) return openIdentity(tx, token, grant);
  if (known.endedBy) await resumeIdentity(tx, known, token);
  return changeGrant(tx, known, token, differs(known.session, grant) ? grant : undefined);
}

/** The session of a provider's token. It is read on every request, so a revocation holds on every gateway at once. */
export async function sessionOfJwt(gate: Gate, identity: Identity, jwt: string): Promise<Session> {
  const { claims, ...token } = await verifyToken(jwt, identity, keysOf(gate, identity));
  const grant = grantOf(identity, gate.policies.current.roles, claims);
  const answer =
    answerFrom(await findIdentity(gate.store, token), token, grant) ??
    (await gate.store.transact((tx) => follow(tx, token, grant)));
  if (answer instanceof ToolgateError) throw answer;
  return answer;
}
