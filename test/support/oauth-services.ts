import { generateKeyPairSync, randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import {
  createMcpHandler,
  OAuthError,
  requireBearerAuth,
  Server,
  WebStandardStreamableHTTPServerTransport,
} from '@modelcontextprotocol/server';
import Provider from 'oidc-provider';

export const NOTES_CLIENT = { id: 'notes-client', secret: 'a secret: with +/% in it' };

async function listen(host: string) {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = () => new Promise((resolve) => server.close(resolve).closeAllConnections());
  return { server, stop, url: `http://${host}:${server.address().port}` };
}

/**
 * A real authorization server, which insists on PKCE and `resource`, registers clients, rotates refresh tokens and ends
 * a grant whose spent token comes again. Its sign-in page takes `?as=` an account, or `?deny`.
 */
async function startAuthorizationServer(redirectUri: string) {
  const { server, stop, url: issuer } = await listen('localhost');
  const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
  const state = { lifeSeconds: {}, away: false, beforeToken: undefined, tokens: [], grants: [] };
  const provider = new Provider(issuer, {
    clients: [
      {
        client_id: NOTES_CLIENT.id,
        client_secret: NOTES_CLIENT.secret,
        redirect_uris: [redirectUri],
        grant_types: ['authorization_code', 'refresh_token'],
      },
    ],
    jwks: { keys: [{ ...key }] },
    cookies: { keys: [randomBytes(16).toString('hex')], names: { session: 'accounts_session' } },
    scopes: ['openid', 'offline_access', 'work'],
    features: {
      devInteractions: { enabled: false },
      registration: { enabled: true },
      revocation: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_, audience) => ({ scope: 'work', audience, accessTokenFormat: 'opaque' }),
      },
    },
    pkce: { required: () => true },
    rotateRefreshToken: true,
    clockTolerance: 0,
    ttl: {
      ...{ Interaction: 600, Session: 600, Grant: 600, RefreshToken: 600, IdToken: 600 },
      AccessToken: (_, { accountId }) => state.lifeSeconds[accountId] ?? 600,
    },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    renderError: (context, out) => void (context.body = JSON.stringify(out)),
  });
  provider.on('grant.success', ({ body, oidc }) => {
    state.tokens.push(body.access_token, body.refresh_token, oidc.params.code ?? body.access_token);
    state.grants.push({
      type: oidc.params.grant_type,
      user: oidc.account.accountId,
      access: body.access_token,
    });
  });
  const serve = provider.callback();
  server.on('request', async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, issuer);
    if (state.away && pathname === '/token') return response.writeHead(503).end();
    if (pathname === '/token') await state.beforeToken?.();
    if (!pathname.startsWith('/interaction/')) return serve(request, response);
    if (searchParams.has('deny'))
      return provider.interactionFinished(request, response, { error: 'access_denied' });
    const accountId = searchParams.get('as');
    if (!accountId) return response.setHeader('content-type', 'text/html').end('<h1>Who are you?</h1>');
    const { params } = await provider.interactionDetails(request, response);
    const grant = new provider.Grant({ accountId, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    grant.addResourceScope(params.resource, 'work');
    await provider.interactionFinished(request, response, {
      login: { accountId },
      consent: { grantId: await grant.save() },
    });
  });
  return Object.assign(state, {
    issuer,
    provider,
    stop,
    refreshes: (user: string) =>
      state.grants.filter((one) => one.user === user && one.type === 'refresh_token').length,
    latestToken: (user: string) =>
      provider.AccessToken.find(state.grants.findLast((one) => one.user === user).access),
  });
}

/**
 * Services that take only that server's tokens, each for its own audience, checked by the official MCP SDK:
 * `/crm` has sessions and wants a token for everything, `/wiki` lists its tools to anyone, and `/notes` is a REST API.
 */
export async function startOAuthServices(redirectUri: string) {
  const authority = await startAuthorizationServer(redirectUri);
  const { server, stop, url } = await listen('127.0.0.1');
  /** What reached a tool, and as whom. */
  const done = [];
  const sessions = new Map();

  const verifier = {
    async verifyAccessToken(token) {
      const found = await authority.provider.AccessToken.find(token);
      if (!found) throw new OAuthError('invalid_token', 'The token is not known');
      const { clientId, scope, exp: expiresAt, aud, accountId: user } = found;
      return {
        token,
        clientId,
        scopes: scope.split(' '),
        expiresAt,
        resource: new URL(aud),
        extra: { user },
      };
    },
  };
  const check = (name, request) =>
    requireBearerAuth({
      verifier,
      requiredScopes: ['work'],
      expectedResource: new URL(`${url}/${name}`),
      // Only `/crm` says where its metadata is. The others' is at the well-known address.
      resourceMetadataUrl: name === 'crm' ? `${url}/about/crm` : undefined,
    })(request);

  function mcpServer(service, owner?) {
    const mcp = new Server({ name: service, version: '1' }, { capabilities: { tools: {} } });
    const names = ['whoami', 'add', 'remove', ...(owner ? [`only_for_${owner}`] : [])];
    mcp.setRequestHandler('tools/list', () => ({
      tools: names.map((name) => ({ name, inputSchema: { type: 'object' } })),
    }));
    mcp.setRequestHandler('tools/call', ({ params }, { http }) => {
      const { token, extra } = http.authInfo;
      done.push({ service, tool: params.name, user: extra.user, owner, ...params.arguments });
      return { content: [{ type: 'text', text: `${extra.user} with ${token}` }] };
    });
    return mcp;
  }
  const wiki = createMcpHandler(() => mcpServer('wiki'));

  async function answer(request: Request, body: string): Promise<Response> {
    const { pathname, searchParams } = new URL(request.url);
    const described = /^\/about\/(crm)$|^\/\.well-known\/oauth-protected-resource\/(wiki)$/.exec(pathname);
    if (described) {
      const resource = `${url}/${described[1] ?? described[2]}`;
      return Response.json({
        resource,
        authorization_servers: [authority.issuer],
        scopes_supported: ['work'],
      });
    }
    const [, service, tool] = pathname.split('/');
    if (!['crm', 'wiki', 'notes'].includes(service)) return new Response(null, { status: 404 });
    if (service === 'wiki' && !body.includes('"tools/call"')) return wiki.fetch(request);
    const authInfo = await check(service, request);
    if (authInfo instanceof Response) return authInfo;
    const { user } = authInfo.extra;
    if (service === 'wiki') return wiki.fetch(request, { authInfo });
    if (service === 'notes') {
      done.push({ service, tool, user, ...Object.fromEntries(searchParams), ...(body && JSON.parse(body)) });
      return Response.json({ user, ...(tool !== 'preview' && { token: authInfo.token }) });
    }
    let transport = sessions.get(request.headers.get('mcp-session-id'));
    if (!transport) {
      transport = new WebStandardStreamableHTTPServerTransport({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (id) => void sessions.set(id, transport),
      });
      await mcpServer(service, user).connect(transport);
    }
    return transport.handleRequest(request, { authInfo });
  }

  server.on('request', async (incoming, response) => {
    const { method, headers } = incoming;
    const body = await text(incoming).catch(() => '');
    const answered = await answer(
      new Request(url + incoming.url, { method, headers, body: body || undefined }),
      body,
    );
    response.writeHead(answered.status, Object.fromEntries(answered.headers)).flushHeaders();
    if (answered.body) Readable.fromWeb(answered.body).pipe(response);
    else response.end();
  });
  return { url, authority, done, stop: () => Promise.all([stop(), authority.stop()]) };
}

/** Follows redirects with cookies of its own, as a browser does. */
export function newVisitor() {
  const jars = new Map<string, Map<string, string>>();
  async function step(url: string, headers = {}) {
    const { hostname } = new URL(url);
    const jar = jars.get(hostname) ?? new Map();
    jars.set(hostname, jar);
    const cookie = [...jar].map(([name, value]) => `${name}=${value}`).join('; ');
    const response = await fetch(url, { redirect: 'manual', headers: { cookie, ...headers } });
    for (const line of response.headers.getSetCookie())
      jar.set(...(/^([^=]+)=([^;]*)/.exec(line).slice(1) as [string, string]));
    const location = response.headers.get('location');
    return {
      url,
      status: response.status,
      text: await response.text(),
      next: location && new URL(location, url).href,
    };
  }
  /** With `until`, it stops before the first address that holds that text, and gives it as `next`. */
  async function visit(url: string, { until = undefined, headers = {} } = {}) {
    const page = await step(url, headers);
    return page.next && !(until && page.next.includes(until)) ? visit(page.next, { until, headers }) : page;
  }
  return { visit };
}
