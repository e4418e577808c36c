import {
  checkResourceAllowed,
  discoverAuthorizationServerMetadata,
  discoverOAuthProtectedResourceMetadata,
  extractWWWAuthenticateParams,
  type AuthorizationServerMetadata,
  type OAuthProtectedResourceMetadata,
} from '@modelcontextprotocol/client';
import { outboundFetch } from '../outbound/agent.js';
import type { Service } from '../policy/actions/services.js';
import { version } from '../version.js';
import { fetchFor, REQUEST_MS, type Fetch } from './fetch.js';
import { OAuthProblem } from './problem.js';

type ServerMetadata = AuthorizationServerMetadata & {
  revocation_endpoint?: string;
  /** Microsoft Entra ID, which refuses `resource`, and needs no `prompt=consent`: many tenants let no user give it. */
  entra?: boolean;
};

/** How to ask for a token to one service. */
export interface Discovered {
  server: ServerMetadata;
  resource?: string;
  scope?: string;
}

const HELLO = JSON.stringify({
  jsonrpc: '2.0',
  id: 0,
  method: 'initialize',
  params: { protocolVersion: '2025-11-25', capabilities: {}, clientInfo: { name: 'toolgate', version } },
});

/** What an MCP server says to a request with no token. One that lists its tools to anyone says nothing here. */
async function challengeOf(
  { url }: Service,
  { type, headers }: { type?: string; headers?: Record<string, string> },
): Promise<ReturnType<typeof extractWWWAuthenticateParams>> {
  const response = await outboundFetch(url, {
    ...(type !== 'sse' && { method: 'POST', body: HELLO }),
    headers: {
      ...headers,
      accept: 'application/json, text/event-stream',
      'content-type': 'application/json',
    },
    redirect: 'manual',
    signal: AbortSignal.timeout(REQUEST_MS),
  }).catch((error: Error) => {
    throw new OAuthProblem('away', `the server did not answer: ${error.message}`);
  });
  await response.body?.cancel().catch(() => undefined);
  return extractWWWAuthenticateParams(response);
}

async function describeResource(
  service: Service,
  resourceMetadataUrl: URL | undefined,
): Promise<OAuthProtectedResourceMetadata | undefined> {
  const found = await discoverOAuthProtectedResourceMetadata(
    withoutQuery(service.url),
    { resourceMetadataUrl },
    fetchFor(service),
  ).catch((error: unknown) => {
    if (error instanceof OAuthProblem) throw error;
    return undefined;
  });
  // Otherwise a server could collect tokens that are meant for another.
  if (found && !checkResourceAllowed({ requestedResource: service.url, configuredResource: found.resource }))
    throw new OAuthProblem('setup', `its metadata is that of another resource, ${found.resource}`);
  return found;
}

function withoutQuery(url: string): string {
  return url.replace(/[?#].*/s, '');
}

/** Whether `given` is the issuer that `named` stands for, where one path segment may be `{tenantid}`. */
export function isIssuer(named: string, given: string): boolean {
  const [ours, theirs] = [named.split('/'), given.split('/')];
  return (
    ours.length === theirs.length &&
    ours.every((part, at) => part === theirs[at] || (at > 2 && part === '{tenantid}'))
  );
}

async function describeServer(service: Service, named?: string): Promise<ServerMetadata> {
  const { issuer, authorization_url: authorize, token_url: token } = service.oauth;
  if (authorize && token) {
    const endpoints = { authorization_endpoint: authorize, token_endpoint: token };
    return { issuer: issuer ?? '', ...endpoints, response_types_supported: ['code'] };
  }
  // Before resources had metadata, an MCP server was its own authorization server.
  const url = issuer ?? named ?? new URL(service.url).origin;
  let answer: Response | undefined;
  const fetchFn: Fetch = async (...request) => (answer = await fetchFor(service)(...request)).clone();
  const server = await discoverAuthorizationServerMetadata(url, { fetchFn, skipIssuerValidation: true });
  if (!server)
    throw new OAuthProblem(
      'setup',
      `${url} publishes no OAuth metadata; give \`authorization_url\`, \`token_url\` and \`client_id\``,
    );
  // Entra's addresses for many tenants, such as `…/organizations/v2.0`, give a pattern for their issuer.
  if (!isIssuer(server.issuer, url) && !isIssuer(server.issuer, url.replace(/\/$/, '')))
    throw new OAuthProblem(
      'setup',
      `Issuer mismatch: ${url} gives its issuer as ${server.issuer.slice(0, 200)}`,
    );
  // Some servers check PKCE without saying so. That is for an operator to vouch for.
  if (!issuer && !server.code_challenge_methods_supported?.includes('S256'))
    throw new OAuthProblem(
      'setup',
      `${url} does not say that it checks PKCE with S256; if it does, name it as \`issuer\``,
    );
  // The SDK drops these from an OpenID provider's metadata.
  const { revocation_endpoint: revocation, cloud_instance_name: cloud } = (await answer?.json()) as Record<
    string,
    unknown
  >;
  return {
    ...server,
    revocation_endpoint: typeof revocation === 'string' ? revocation : undefined,
    entra: cloud !== undefined,
  };
}

/** Finds a service's authorization server. What the manifest says comes before what the service says. */
export async function discover(
  service: Service,
  server: Parameters<typeof challengeOf>[1] = {},
): Promise<Discovered> {
  const { oauth, kind } = service;
  const scope = oauth.scope?.join(' ');
  if (kind === 'api') return { server: await describeServer(service), resource: oauth.resource, scope };
  const challenge = await challengeOf(service, server);
  const resource = await describeResource(service, challenge.resourceMetadataUrl);
  const found = await describeServer(service, resource?.authorization_servers?.[0]);
  // With no `resource`, the scope chooses whose token it is, so the server must not.
  if (found.entra && !scope)
    throw new OAuthProblem('setup', 'Microsoft Entra ID needs a `scope` in the manifest');
  return {
    server: found,
    resource: oauth.resource ?? (found.entra ? undefined : (resource?.resource ?? withoutQuery(service.url))),
    scope: scope ?? challenge.scope ?? (resource?.scopes_supported?.join(' ') || undefined),
  };
}
