// What the claims of a verified token mean.
import { scopeOf, type Expression } from './cel/expression.js';
import type { Principal } from './define.js';
import { isObject, type JsonObject } from './values/json.js';
import { LOOPBACK } from './actions/loopback.js';
import { excerpt } from './values/suggest.js';

export interface Identity {
  issuer: string;
  audience: string[];
  clients?: string[];
  allow_no_audience?: boolean;
  scopes?: string[];
  role: Expression;
  principal?: Expression;
}

/** What a token lets its holder be. */
export interface TokenGrant {
  role: string;
  principal: Principal;
  scopes: string[];
}

/** The standard's two, then Okta's and that of Entra's first version. */
const CLIENT_CLAIMS = ['client_id', 'azp', 'cid', 'appid'];
const NEVER_IN_ACCESS_TOKENS = ['nonce', 'at_hash', 'c_hash', 's_hash', 'events'];

/** Whether keys that come from this URL can be believed. */
export function isFetchable(address: string): boolean {
  const url = URL.parse(address);
  if (!url || url.username || url.password) return false;
  return url.protocol === 'https:' || (url.protocol === 'http:' && LOOPBACK.includes(url.hostname));
}

/** An MCP client asks for `https://host` as `https://host/`, and the provider repeats what it was asked. */
export function spellingsOf(address: string): string[] {
  const [, origin] = /^(https?:\/\/[^/]+)\/?$/.exec(address) ?? [];
  return origin ? [origin, `${origin}/`] : [address];
}

export function isName(value: unknown): value is string {
  return typeof value === 'string' && /^\P{Cc}{1,256}$/u.test(value) && value.isWellFormed();
}

export function clientOf(claims: JsonObject): unknown {
  return CLIENT_CLAIMS.map((name) => claims[name]).find((value) => value !== undefined);
}

/**
 * One key signs access, ID and logout tokens alike, and few providers use the type of RFC 9068. So a token must say
 * that it is an access token, or have what an ID token lacks: scopes, or a client that is not its own audience.
 */
export function isAccessToken(type: unknown, claims: JsonObject): boolean {
  const kind = typeof type === 'string' ? type.toLowerCase().replace(/^application\//, '') : (type ?? 'jwt');
  if (kind !== 'jwt') return kind === 'at+jwt';
  // Keycloak's word, and Cognito's.
  const said = claims.typ ?? claims.token_use;
  if (typeof said === 'string') return /^(bearer|access)$/i.test(said);
  if (NEVER_IN_ACCESS_TOKENS.some((name) => name in claims)) return false;
  const client = clientOf(claims);
  return 'scope' in claims || 'scp' in claims || (isName(client) && ![claims.aud].flat().includes(client));
}

function scopesOf({ scope, scp }: JsonObject): string[] {
  const listed = [scope ?? scp].flat().flatMap((one) => (typeof one === 'string' ? one.split(' ') : []));
  return [...new Set(listed.filter(isName))].sort();
}

/** An address gives its owner the right to confirm calls, so it counts only when the provider has verified it. */
function usualPrincipal({ sub = null, email, email_verified: verified }: JsonObject): JsonObject {
  return typeof email === 'string' && (verified === true || verified === 'true')
    ? { id: sub, email }
    : { id: sub };
}

/** The grant, or why there is none. */
export function grantOf(
  identity: Identity,
  roles: { has(role: string): boolean },
  claims: JsonObject,
): TokenGrant | string {
  const scope = scopeOf([{ claims }]);
  const role = identity.role.evaluate(scope);
  if (!role.ok) return `\`identity.role\` cannot be evaluated for this token: ${excerpt(role.problem)}.`;
  if (role.value === null) return 'This token is given no role.';
  if (typeof role.value !== 'string') return '`identity.role` gives neither the name of a role nor null.';
  if (!roles.has(role.value))
    return `\`identity.role\` gives \`${excerpt(role.value)}\`, which is not a role.`;

  const principal = identity.principal?.evaluate(scope) ?? { ok: true, value: usualPrincipal(claims) };
  if (!principal.ok)
    return `\`identity.principal\` cannot be evaluated for this token: ${excerpt(principal.problem)}.`;
  const { value } = principal;
  if (!isObject(value) || !isName(value.id))
    return '`identity.principal` must give a map whose `id` is text.';
  return { role: role.value, principal: { ...value, id: value.id }, scopes: scopesOf(claims) };
}

/**
 * What a client of the gateway at `base` should ask the provider for. MCP clients accept only an address of the
 * gateway, so that is given where the audience is a name of another kind, as Entra's is.
 */
export function resourceAt(base: string, { audience }: Identity): string {
  const own = [`${base}/mcp`, base, `${base}/`];
  return own.find((address) => audience.includes(address)) ?? `${base}/mcp`;
}
