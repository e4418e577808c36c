// Connected accounts, against token answers shaped as real providers give them.
import { once } from 'node:events';
import { beginAuthorization } from '../../src/oauth/authorize.js';
import { openGrant, sealGrant } from '../../src/oauth/grant.js';
import { redeemCode, revokeGrant } from '../../src/oauth/token-endpoint.js';
import { servicesOf } from '../../src/policy/actions/services.js';
import { connectAccount, findAccount, lockAccount } from '../../src/store/accounts/accounts.js';
import { getSession } from '../../src/store/sessions/sessions.js';
import { json } from '../support/dispatch.js';
import { policyWith } from '../support/policy.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
secrets: { client: { env: CLIENT_SECRET } }
apis:
  chat:
    base_url: \${URL}
    oauth: { per: principal, client_id: gate, client_secret: client, authorization_url: '\${URL}/authorize', token_url: '\${URL}/token', revocation_url: '\${URL}/revoke' }
tools:
  - &post { name: post, run: { http: { api: chat, url: /post } } }
  - { <<: *post, name: hasty, timeout: 1s }
`;
const PUBLIC_URL = 'https://toolgate.example.com';

let stack: Stack, provider, setting, authority, worker, tokenAnswer, postAnswer, metadata;
let serial = 0;

beforeAll(async () => {
  provider = await startService({
    token: async (_, response) => json(response, ...(await tokenAnswer())),
    post: (_, response) => json(response, 200, postAnswer ?? { ok: true }, { 'x-slack-req-id': '1' }),
    revoke: () => ({}),
    mcp: (_, response) => void response.writeHead(401).end(),
    '.well-known': (_, response) => void response.writeHead(404).end(),
    organizations: () => metadata,
  });
  const env = { URL: provider.url, CLIENT_SECRET: 'a-client-secret' };
  stack = await startStack(MANIFEST, { env, worker: false, settings: { publicUrl: PUBLIC_URL } });
  stack.processEnv.TOOLGATE_PUBLIC_URL = PUBLIC_URL;
  worker = await stack.spawnWorker();
  const policy = stack.gate.policies.current;
  setting = { store: stack.gate.store, env, policy, service: servicesOf(policy).get('chat') };
  ({ authority } = (await beginAuthorization(setting, PUBLIC_URL)).authorization);
});
afterEach(() => (postAnswer = undefined));
afterAll(() => Promise.all([stack?.stop(), provider?.stop()]));

/** A session whose user has connected, by default with a token that has run out. */
async function connected(tokens = { refresh: 'first-refresh', renewAt: 1, expiresAt: 1 }) {
  const { store, service } = setting;
  const session = await stack.session({ principal: { id: `user-${++serial}` } });
  const owner = await getSession(store, session.id);
  await store.transact(async (tx) => {
    const account = await lockAccount(tx, service, owner);
    await connectAccount(
      tx,
      account,
      sealGrant(store, account, { authority, access: 'first-access', ...tokens }),
      'test',
    );
  });
  return { session, grant: async () => openGrant(store, await findAccount(store, service, owner)) };
}

describe('a refresh that is refused', () => {
  test.each([
    ['Keycloak', 401, { error: 'unauthorized_client' }],
    ['Auth0', 401, { error: 'access_denied' }],
    ['Entra ID', 401, { error: 'invalid_client' }],
    ['Slack', 200, { ok: false, error: 'bad_client_secret' }],
    ['Slack', 200, { ok: false, error: 'internal_error' }],
    ['a busy provider', 403, { error: 'rate_limit_exceeded' }],
  ])('by %s with %i %j keeps the account, and raises one alert', async (_, status, body) => {
    tokenAnswer = () => [status, body];
    const { session, grant } = await connected();
    for (const call of [await session.call('post'), await session.call('post')])
      expect(call).toMatchObject({ status: 'failed', error: { details: { retryable: true } } });
    const alerts = await stack.sql(`select from notices where kind = 'refresh_refused' and message like $1`, [
      `%${body.error}%`,
    ]);
    expect([(await grant()).refresh, alerts.length]).toEqual(['first-refresh', 1]);
  });

  test.each([
    [400, { error: 'invalid_grant' }],
    [403, { error: 'unauthorized_client', error_description: 'refresh_token is invalid' }],
    [200, { error: 'bad_refresh_token' }],
    [200, { ok: false, error: 'invalid_refresh_token' }],
  ])('with %i %j asks the user to connect again', async (status, body) => {
    tokenAnswer = () => [status, body];
    const { session, grant } = await connected();
    expect([(await session.call('post')).connect?.service, await grant()]).toEqual(['chat', undefined]);
  });
});

test("Slack's 200 for a dead token asks the user to connect again", async () => {
  postAnswer = { ok: false, error: 'token_revoked' };
  const { session, grant } = await connected({});
  expect([(await session.call('post')).connect?.service, await grant()]).toEqual(['chat', undefined]);
});

describe('a new connection', () => {
  const redeem = (body) => {
    tokenAnswer = () => [200, body];
    return redeemCode(setting, authority, {
      authorizationCode: 'c',
      codeVerifier: 'v',
      redirectUri: PUBLIC_URL,
    });
  };
  const BOT = { ok: true, access_token: 'of-the-bot', token_type: 'bot', enterprise: null };

  test("to Slack takes the user's token, and never the bot's", async () => {
    const user = {
      id: 'U1',
      access_token: 'of-the-user',
      token_type: 'user',
      refresh_token: 'r',
      expires_in: 43200,
    };
    expect(await redeem({ ...BOT, authed_user: user })).toMatchObject({
      access: 'of-the-user',
      refresh: 'r',
    });
    await expect(redeem({ ...BOT, authed_user: { id: 'U1' } })).rejects.toThrow(/user_scope/);
  });

  test('to Notion does without a refresh token that is null', async () => {
    expect(await redeem({ access_token: 'a', token_type: 'bearer', refresh_token: null })).toMatchObject({
      access: 'a',
      refresh: undefined,
    });
  });

  async function begin(oauth) {
    const policy = policyWith(
      {},
      {
        mcp_servers: {
          mail: { url: `${provider.url}/mcp`, oauth: { per: 'principal', client_id: 'gate', ...oauth } },
        },
      },
    );
    const { url, authorization } = await beginAuthorization(
      { env: {}, policy, service: servicesOf(policy).get('mail') },
      PUBLIC_URL,
    );
    return { asked: Object.fromEntries(new URL(url).searchParams), authorization };
  }

  test("to Microsoft's address for many tenants sends no `resource` and no `prompt`", async () => {
    const base = `${provider.url}/organizations`;
    metadata = {
      issuer: `${provider.url}/{tenantid}/v2.0`,
      authorization_endpoint: `${base}/oauth2/v2.0/authorize`,
      token_endpoint: `${base}/oauth2/v2.0/token`,
      jwks_uri: `${base}/discovery/v2.0/keys`,
      response_types_supported: ['code'],
      subject_types_supported: ['pairwise'],
      id_token_signing_alg_values_supported: ['RS256'],
      scopes_supported: ['openid', 'offline_access'],
      cloud_instance_name: 'microsoftonline.com',
    };
    const oauth = { issuer: `${base}/v2.0`, scope: 'Mail.Send' };
    const { asked, authorization } = await begin(oauth);
    expect([asked.scope, asked.prompt, asked.resource, authorization.authority.resource]).toEqual([
      'Mail.Send offline_access',
      undefined,
      undefined,
      undefined,
    ]);
    await expect(begin({ issuer: oauth.issuer })).rejects.toThrow(/needs a `scope`/);
    metadata.issuer = 'http://127.0.0.1:1/{tenantid}/v2.0';
    await expect(begin(oauth)).rejects.toThrow(/Issuer mismatch/);
  });

  test('to Google asks for the consent without which it gives no refresh token', async () => {
    const { asked } = await begin({
      authorization_url: 'https://accounts.google.com/o/oauth2/v2/auth',
      token_url: `${provider.url}/token`,
    });
    expect(asked).toMatchObject({ access_type: 'offline', prompt: 'consent' });
  });
});

test('tokens are revoked at a `revocation_url`', async () => {
  expect(await revokeGrant(setting, { authority, access: 'a', refresh: 'to-revoke' })).toBe(true);
  expect(new URLSearchParams(provider.sent('revoke')[0].raw).get('token')).toBe('to-revoke');
});

test('a refresh that outlasts its call is stored before its worker stops', async () => {
  let answer;
  tokenAnswer = () => new Promise((resolve) => (answer = resolve));
  const { session, grant } = await connected();
  expect((await session.call('hasty')).status).toBe('failed');
  await eventually(() => answer);
  const exited = once(worker, 'exit');
  worker.kill('SIGTERM');
  setTimeout(answer, 2000, [
    200,
    { access_token: 'next', token_type: 'bearer', refresh_token: 'next-refresh' },
  ]);
  await exited;
  expect((await grant()).refresh).toBe('next-refresh');
});
