import type { FastifyInstance, FastifyReply } from 'fastify';
import type { SignInProblem } from '../../api/console.js';
import * as openid from 'openid-client';
import type { Gate } from '../../operations/gate.js';
import { checkOidc, type OidcSettings } from '../../config/oidc.js';
import type { Person } from '../../store/sessions/sign-ins.js';
import { groupsIn, nameIn, personFrom, type Claims } from './claims.js';
import { clearCookie, readCookie, setCookie } from './cookies.js';
import { discoverer, redeemCode, type Provider } from './oidc-provider.js';
import { signIn } from './person.js';
import { servicesOf } from '../../policy/actions/services.js';

const ATTEMPT_MS = 10 * 60 * 1000;
const PAGE = /^#\/[\w./%?=&+*~-]{0,1000}$/;

/** Travels in a sealed cookie, so that any gateway can finish what another began. */
interface Attempt {
  verifier: string;
  state: string;
  nonce: string;
  page: string;
  until: number;
}

function baseOf({ settings }: Gate): string {
  return (settings.publicUrl ?? '').replace(/\/+$/, '');
}

/** On the public URL, because that is where the provider sends people back to, and so where the cookie must be. */
export function oidcStartUrl(gate: Gate): string | undefined {
  return gate.settings.oidc && `${baseOf(gate)}/console/oidc/start`;
}

async function identify(
  provider: Provider,
  oidc: OidcSettings,
  callback: URL,
  { verifier, state, nonce }: Attempt,
): Promise<Person | SignInProblem> {
  const checks = { pkceCodeVerifier: verifier, expectedState: state, expectedNonce: nonce };
  const tokens = await redeemCode(provider, callback, checks);
  const claims = tokens.claims();
  if (!claims) return 'refused';
  const complete = nameIn(claims, oidc) && groupsIn(claims, oidc);
  const more: Claims =
    complete || !provider.client.serverMetadata().userinfo_endpoint
      ? {}
      : await openid.fetchUserInfo(provider.client, tokens.access_token, claims.sub);
  // Each source is read on its own: one's `email_verified` says nothing about the other's `email`.
  const name = nameIn(claims, oidc) ?? nameIn(more, oidc);
  if (!name) return 'no_name';
  const groups = groupsIn(claims, oidc) ?? groupsIn(more, oidc) ?? [];
  return { ...personFrom(name, groups, oidc), issuer: claims.iss, subject: claims.sub };
}

/** Where users confirm calls, connect accounts or have sessions of their own, any may sign in, to see just theirs. */
function asksPrincipals({ policies }: Gate): boolean {
  if (policies.current.identity) return true;
  const connects = [...servicesOf(policies.current).values()].some(({ oauth }) => oauth.per === 'principal');
  return connects || [...policies.current.tools.values()].some(({ approvers }) => approvers.by);
}

function attemptIn({ store }: Gate, sealed = ''): Attempt | undefined {
  try {
    const attempt = JSON.parse(store.keyring.openReturned(sealed, 'oidc')) as Attempt;
    return attempt.until > Date.now() ? attempt : undefined;
  } catch {
    return undefined;
  }
}

/** The authorization code flow, with PKCE, state and nonce. */
export function registerOidc(app: FastifyInstance, gate: Gate): void {
  if (!gate.settings.oidc) return;
  const oidc = checkOidc(gate.settings.oidc, gate.settings.publicUrl);
  for (const { group, role } of oidc.operatorRoles ?? [])
    if (!gate.policies.current.roles.has(role))
      gate.log.warn(
        { group, role },
        'TOOLGATE_OIDC_OPERATOR_ROLES names a role that the manifest does not have',
      );
  const discover = discoverer(oidc);
  const callback = `${baseOf(gate)}/console/oidc/callback`;
  const refuse = (reply: FastifyReply, problem: SignInProblem, page = '', error?: unknown): FastifyReply => {
    const { message, error: code } = (error ?? {}) as { message?: string; error?: string };
    gate.log.warn({ problem, reason: message, code }, 'an OIDC sign-in failed');
    return reply.redirect(`${baseOf(gate)}/?problem=${problem}${page}`, 303);
  };

  app.get<{ Querystring: { page?: unknown } }>('/console/oidc/start', async ({ query }, reply) => {
    const attempt: Attempt = {
      verifier: openid.randomPKCECodeVerifier(),
      state: openid.randomState(),
      nonce: openid.randomNonce(),
      page: typeof query.page === 'string' && PAGE.test(query.page) ? query.page : '',
      until: Date.now() + ATTEMPT_MS,
    };
    try {
      const url = openid.buildAuthorizationUrl((await discover()).client, {
        redirect_uri: callback,
        scope: oidc.scopes ?? 'openid email profile',
        state: attempt.state,
        nonce: attempt.nonce,
        code_challenge: await openid.calculatePKCECodeChallenge(attempt.verifier),
        code_challenge_method: 'S256',
      });
      setCookie(gate, reply, 'oidc', gate.store.keyring.seal(JSON.stringify(attempt), 'oidc'), ATTEMPT_MS);
      return reply.redirect(url.href, 303);
    } catch (error) {
      return refuse(reply, 'provider', attempt.page, error);
    }
  });

  app.get('/console/oidc/callback', async (request, reply) => {
    const attempt = attemptIn(gate, readCookie(gate, request, 'oidc'));
    clearCookie(gate, reply, 'oidc');
    if (!attempt) return refuse(reply, 'expired');
    const url = new URL(new URL(request.url, callback).search, callback);
    let found: Person | SignInProblem;
    try {
      found = await identify(await discover(), oidc, url, attempt);
    } catch (error) {
      return refuse(reply, 'refused', attempt.page, error);
    }
    if (typeof found === 'string') return refuse(reply, found, attempt.page);
    if (!found.approver && !found.operator && !found.roles && !asksPrincipals(gate))
      return refuse(reply, 'no_rights', attempt.page);
    await signIn(gate, reply, found);
    return reply.redirect(`${baseOf(gate)}/${attempt.page}`, 303);
  });
}
