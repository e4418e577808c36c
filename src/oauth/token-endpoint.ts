import {
  exchangeAuthorization,
  OAuthError,
  refreshAuthorization,
  type OAuthTokens,
} from '@modelcontextprotocol/client';
import * as openid from 'openid-client';
import type { Service } from '../policy/actions/services.js';
import { isObject, type Json } from '../policy/values/json.js';
import { forgetClient } from '../store/accounts/clients.js';
import { clientSecret, type Setting } from './client-secret.js';
import { fetchFor } from './fetch.js';
import type { Authority, Grant } from './grant.js';
import { OAuthProblem } from './problem.js';

type Request = Parameters<typeof refreshAuthorization>[1];
type Common = Pick<
  Request,
  'metadata' | 'clientInformation' | 'resource' | 'addClientAuthentication' | 'fetchFn'
>;

const RENEW_EARLY_MS = 60_000;
const [POST, BASIC] = ['client_secret_post', 'client_secret_basic'];
const UNKNOWN_CLIENT = ['invalid_client', 'incorrect_client_credentials'];
const CLIENT_REFUSED = [...UNKNOWN_CLIENT, 'unauthorized_client'];
/** What says that the grant itself is dead: the standard's code, OpenID Connect's, GitHub's and Slack's. */
const GRANT_DEAD = [
  'invalid_grant',
  ...['interaction_required', 'consent_required', 'login_required'],
  'bad_refresh_token',
  ...['invalid_refresh_token', 'token_revoked', 'token_expired', 'account_inactive'],
];
/** Some providers say it only in words, under a code that also stands for a wrong secret. */
const TOKEN_DEAD = /refresh.token (is |has )?(invalid|expired|been revoked)|(invalid|expired) refresh.token/i;

/** The ways to name the client, in the order to try them. Many servers offer two, and hold each client to one. */
function methodsFor({ client, methods = [] }: Authority, secret: string | undefined): string[] {
  if (!secret) return ['none'];
  if (client.method) return [client.method];
  return methods.length === 1 ? methods : [POST, BASIC];
}

function proofBy(method: string | undefined, secret: string | undefined): openid.ClientAuth {
  if (!secret || method === 'none') return openid.None();
  if (method !== BASIC) return openid.ClientSecretPost(secret);
  // The SDK escapes nothing, and openid-client even `-` and `_`. Some servers unescape and some do not, so escape the least.
  return (_server, { client_id: id }, _body, headers) =>
    headers.set('authorization', `Basic ${btoa([id, secret].map(encodeURIComponent).join(':'))}`);
}

function grantOf(authority: Authority, tokens: OAuthTokens, askedAt: number): Grant {
  if (!/^[\x21-\x7e]+$/.test(tokens.access_token))
    throw new OAuthProblem('setup', 'the access token that it gave cannot be put in a header');
  const lifeMs = (tokens.expires_in ?? 0) * 1000;
  const expiresAt = lifeMs > 0 ? askedAt + lifeMs : undefined;
  const renewAt = expiresAt && expiresAt - Math.min(RENEW_EARLY_MS, lifeMs / 2);
  return { authority, access: tokens.access_token, refresh: tokens.refresh_token, renewAt, expiresAt };
}

/** A token answer in the standard's shape. Notion gives null for what it has not, and Slack puts a user's token under a bot's. */
async function standardized(response: Response, { oauth }: Service, connecting: boolean): Promise<Response> {
  const body = (await response
    .clone()
    .json()
    .catch(() => null)) as Json;
  if (!response.ok || !isObject(body)) return response;
  const user = isObject(body.authed_user) && body.authed_user.access_token ? body.authed_user : undefined;
  const tokens = user && (oauth.per === 'principal' || !body.access_token) ? user : body;
  if (connecting && oauth.per === 'principal' && tokens.token_type === 'bot')
    throw new OAuthProblem(
      'setup',
      "it gave a bot's token and none for the user; ask for `user_scope` under `params`",
    );
  return Response.json(Object.fromEntries(Object.entries(tokens).filter(([, value]) => value !== null)));
}

/** Throws an `OAuthProblem`. Of a refusal it keeps the code alone: the rest may quote what was sent. */
async function askForTokens(
  setting: Setting,
  authority: Authority,
  connecting: boolean,
  send: (common: Common) => Promise<OAuthTokens>,
): Promise<Grant> {
  const { issuer, tokenUrl, resource, client, registration } = authority;
  const secret = client.secret ?? (await clientSecret(setting));
  const askedAt = Date.now();
  const guarded = fetchFor(setting.service);
  let [status, code, blamesToken] = [0, '', false];
  for (const method of methodsFor(authority, secret)) {
    try {
      const tokens = await send({
        metadata: {
          issuer,
          token_endpoint: tokenUrl,
          authorization_endpoint: '',
          response_types_supported: [],
        },
        clientInformation: { client_id: client.id },
        resource,
        addClientAuthentication: (headers, body) =>
          void proofBy(method, secret)({ issuer }, { client_id: client.id }, body, headers),
        async fetchFn(url, init) {
          const response = await guarded(url, init);
          ({ status } = response);
          return standardized(response, setting.service, connecting);
        },
      });
      return grantOf({ ...authority, client: { ...client, method } }, tokens, askedAt);
    } catch (error) {
      if (error instanceof OAuthProblem) throw error;
      code = error instanceof OAuthError && /^[\w.-]{1,64}$/.test(error.code) ? error.code : 'server_error';
      blamesToken = error instanceof OAuthError && TOKEN_DEAD.test(error.message);
      // A server refuses a client before it spends the code, so the other way can still be tried.
      if (status !== 401 && !CLIENT_REFUSED.includes(code)) break;
    }
  }
  const message = `${new URL(tokenUrl).origin} gave no token: HTTP ${status}, ${code}`;
  if (code === 'server_error' || code === 'temporarily_unavailable') throw new OAuthProblem('away', message);
  // A client that Toolgate registered itself takes its grants with it.
  const lostClient = registration !== undefined && UNKNOWN_CLIENT.includes(code);
  if (lostClient) await forgetClient(setting.store, registration, client.id);
  // A wrong secret, or a provider's bad day, must not cost every user their connection.
  throw new OAuthProblem(
    lostClient || blamesToken || GRANT_DEAD.includes(code) ? 'revoked' : 'refused',
    message,
  );
}

/** The answer's issuer must have been checked. */
export function redeemCode(
  setting: Setting,
  authority: Authority,
  answer: { authorizationCode: string; codeVerifier: string; redirectUri: string },
): Promise<Grant> {
  return askForTokens(setting, authority, true, (common) =>
    exchangeAuthorization(authority.tokenUrl, { ...common, ...answer }),
  );
}

export function refreshGrant(setting: Setting, authority: Authority, refreshToken: string): Promise<Grant> {
  return askForTokens(setting, authority, false, (common) =>
    refreshAuthorization(authority.tokenUrl, { ...common, refreshToken }),
  );
}

/** Asks the server to end the tokens. False if it has no way to, or did not. */
export async function revokeGrant(setting: Setting, { authority, access, refresh }: Grant): Promise<boolean> {
  const { issuer, client } = authority;
  const revocationUrl = setting.service.oauth.revocation_url ?? authority.revocationUrl;
  if (!revocationUrl) return false;
  try {
    const proof = proofBy(client.method, client.secret ?? (await clientSecret(setting)));
    const server = new openid.Configuration(
      { issuer: issuer || revocationUrl, revocation_endpoint: revocationUrl },
      client.id,
      {},
      proof,
    );
    server[openid.customFetch] = fetchFor(setting.service);
    // That `fetch` allows plain http on loopback alone.
    openid.allowInsecureRequests(server);
    await openid.tokenRevocation(server, refresh ?? access, {
      token_type_hint: refresh ? 'refresh_token' : 'access_token',
    });
    return true;
  } catch {
    return false;
  }
}
