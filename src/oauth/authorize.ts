import { randomBytes } from 'node:crypto';
import {
  registerClient,
  startAuthorization,
  validateAuthorizationResponseIssuer,
} from '@modelcontextprotocol/client';
import { hashOf, own } from '../policy/values/json.js';
import { findClient, keepClient } from '../store/accounts/clients.js';
import { clientDocumentUrl, describeClient, redirectUri } from './addresses.js';
import { clientSecret, type Setting } from './client-secret.js';
import { discover, isIssuer, type Discovered } from './discovery.js';
import { checkAddress, fetchFor } from './fetch.js';
import type { Authority } from './grant.js';
import { OAuthProblem } from './problem.js';

/** A sign-in at an authorization server that has begun. */
export interface Authorization {
  authority: Authority;
  state: string;
  verifier: string;
  /** Whether the server has said that it names itself in every answer. */
  sendsIssuer: boolean;
}

const SPARE_MS = 10 * 60_000;

/** The manifest's client, else a client ID metadata document, else one that is registered on the spot. */
async function clientAt(
  { store, service }: Setting,
  { server, scope }: Discovered,
  publicUrl: string,
): Promise<Pick<Authority, 'client' | 'registration'>> {
  if (service.oauth.client_id) return { client: { id: service.oauth.client_id } };
  if (server.client_id_metadata_document_supported && /^https:/i.test(publicUrl))
    return { client: { id: clientDocumentUrl(publicUrl) } };
  if (!server.registration_endpoint)
    throw new OAuthProblem(
      'setup',
      `register a client at ${server.issuer} with the redirect URI ${redirectUri(publicUrl)}, and give its \`client_id\``,
    );
  const registration = hashOf([server.issuer, redirectUri(publicUrl), scope ?? null]);
  const known = await findClient(store, registration);
  if (known && (known.expiresAt ?? Infinity) > Date.now() + SPARE_MS) return { client: known, registration };

  const methods = server.token_endpoint_auth_methods_supported ?? ['client_secret_basic'];
  const made = await registerClient(server.issuer, {
    metadata: server,
    clientMetadata: {
      ...describeClient(publicUrl),
      application_type: /^https:/i.test(publicUrl) ? 'web' : 'native',
      token_endpoint_auth_method:
        ['client_secret_basic', 'client_secret_post'].find((one) => methods.includes(one)) ?? 'none',
    },
    scope,
    fetchFn: fetchFor(service),
  });
  const client = {
    id: made.client_id,
    secret: made.client_secret,
    method: made.token_endpoint_auth_method,
    expiresAt: made.client_secret_expires_at ? made.client_secret_expires_at * 1000 : undefined,
  };
  await keepClient(store, registration, client);
  return { client, registration };
}

/** Without this scope, an OpenID provider gives no refresh token. */
function withOfflineAccess({ server, scope }: Discovered): string | undefined {
  const wanted = scope && server.scopes_supported?.includes('offline_access');
  return wanted ? [...new Set([...scope.split(/\s+/), 'offline_access'])].join(' ') : scope;
}

/** Where to send a person's browser, and what to keep until it comes back. */
export async function beginAuthorization(
  setting: Setting,
  publicUrl: string,
): Promise<{ url: string; authorization: Authorization }> {
  const { service, policy } = setting;
  // Nobody should consent, only to find that the code cannot be redeemed.
  await clientSecret(setting);
  const found = await discover(service, own(policy.manifest.mcp_servers, service.name));
  const { server, resource } = found;
  const scope = withOfflineAccess(found);
  const authority: Authority = {
    issuer: server.issuer,
    tokenUrl: checkAddress(service, server.token_endpoint),
    revocationUrl: server.revocation_endpoint,
    methods: server.token_endpoint_auth_methods_supported?.filter((one) => /^client_secret_[bp]/.test(one)),
    resource,
    ...(await clientAt(setting, { ...found, scope }, publicUrl)),
  };
  const state = randomBytes(24).toString('base64url');
  const { authorizationUrl: url, codeVerifier: verifier } = await startAuthorization(server.token_endpoint, {
    metadata: server,
    clientInformation: { client_id: authority.client.id },
    redirectUrl: redirectUri(publicUrl),
    scope,
    state,
    resource,
    skipOfflineAccessConsentPrompt: server.entra,
  });
  // Google gives a refresh token only for offline access, and only with a consent that was just given.
  if (url.hostname === 'accounts.google.com') url.searchParams.set('access_type', 'offline');
  const { access_type: access = url.searchParams.get('access_type'), approval_prompt: older } =
    service.oauth.params;
  if (access === 'offline' && !older) url.searchParams.set('prompt', 'consent');
  for (const [name, value] of Object.entries(service.oauth.params)) url.searchParams.set(name, value);
  const sendsIssuer = server.authorization_response_iss_parameter_supported === true;
  return { url: checkAddress(service, url), authorization: { authority, state, verifier, sendsIssuer } };
}

/** Throws unless the answer is from the server that was asked. Otherwise that one would be sent another's code. */
export function checkIssuer({ authority, sendsIssuer }: Authorization, iss: string | undefined): void {
  validateAuthorizationResponseIssuer({
    iss,
    expectedIssuer: iss && isIssuer(authority.issuer, iss) ? iss : authority.issuer || undefined,
    issParameterSupported: sendsIssuer,
  });
}
