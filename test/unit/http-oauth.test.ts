import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { jest } from '@jest/globals';
import Provider from 'oidc-provider';
import { Backends } from '../../src/dispatch/backends.js';
import { dispatch, json, startTarget, STOPPED } from '../support/dispatch.js';
import { policyWith } from '../support/policy.js';

const SECRET = 'p+ss/w:rd 100%&more';
let server, provider, tokenUrl, api, deps, issued;

beforeAll(async () => {
  server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const issuer = `http://127.0.0.1:${server.address().port}`;
  const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
  provider = new Provider(issuer, {
    clients: [
      {
        client_id: 'tool:gate',
        client_secret: SECRET,
        grant_types: ['client_credentials'],
        redirect_uris: [],
        response_types: [],
      },
    ],
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
    scopes: ['read', 'write'],
    ttl: { ClientCredentials: 600 },
    jwks: { keys: [key] },
    cookies: { keys: ['unused'] },
  });
  provider.on('grant.success', ({ body }) => issued.push(body));
  server.on('request', provider.callback());
  tokenUrl = `${issuer}/token`;
  api = await startTarget();
});
beforeEach(() => {
  deps = { backends: new Backends(), env: { SECRET } };
  issued = [];
  api.requests.length = 0;
  api.answer = async ({ headers }, response) => {
    const live = await provider.ClientCredentials.find(headers.authorization.replace('Bearer ', ''));
    json(response, live ? 200 : 401, { echo: headers.authorization });
  };
});
afterEach(() => (jest.restoreAllMocks(), deps.backends.close()));
afterAll(() => (server.close().closeAllConnections(), api.stop()));

function caller(token_url = tokenUrl, more = {}) {
  const oauth2 = { token_url, client_id: 'tool:gate', client_secret: 'client', scope: ['read', 'write'] };
  const policy = policyWith(
    { run: { http: { api: 'shop', url: '/pay' } } },
    { secrets: { client: { env: 'SECRET' } }, apis: { shop: { base_url: api.url, auth: { oauth2 } } } },
  );
  return () => dispatch(deps, policy, {}, more);
}
const together = (call) => Promise.all(Array.from({ length: 10 }, call));
const DONE = { kind: 'done', value: { echo: 'Bearer [secret]' } };

test('calls share one token, which is masked in every answer', async () => {
  const call = caller();
  expect([...(await together(call)), await call()]).toMatchObject(Array(11).fill(DONE));
  expect(issued).toMatchObject([{ scope: 'read write' }]);
});

test('a token is renewed before it expires', async () => {
  const call = caller();
  await call();
  const now = Date.now;
  jest.spyOn(Date, 'now').mockImplementation(() => now() + 545_000);
  await call();
  expect(api.requests.map(({ headers }) => headers.authorization)).toEqual(
    issued.map((one) => `Bearer ${one.access_token}`),
  );
  expect(issued).toHaveLength(2);
});

test('calls that meet a revoked token share one new one', async () => {
  const call = caller();
  await call();
  await (await provider.ClientCredentials.find(issued[0].access_token)).destroy();
  expect(await together(call)).toMatchObject(Array(10).fill(DONE));
  expect(issued).toHaveLength(2);
});

test('an API that refuses every token is asked twice', async () => {
  api.answer = (_, response) => json(response, 401, {});
  expect(await caller()()).toMatchObject({ kind: 'failed', unauthorized: true });
  expect(api.requests).toHaveLength(2);
});

test('a wrong secret sends nothing, and is no outage', async () => {
  deps.env.SECRET = 'wrong-secret';
  const outcome = await caller()();
  expect(outcome).toMatchObject({
    kind: 'failed',
    outage: undefined,
    detail: expect.stringContaining('401: invalid_client'),
  });
  expect(api.requests).toEqual([]);
});

describe('an authorization server', () => {
  let other;
  beforeEach(async () => {
    other = await startTarget();
    api.answer = (_, response) => json(response, 200, {});
  });
  afterEach(() => other.stop());

  test('that wants the secret in the form gets it there, and a live token outlasts its outage', async () => {
    other.answer = ({ raw }, response) =>
      new URLSearchParams(raw).get('client_secret') === SECRET
        ? json(response, 200, { access_token: 'token-from-form', expires_in: '600' })
        : json(response, 401, { error: 'invalid_client' });
    const call = caller(other.url);
    expect(await call()).toMatchObject({ kind: 'done' });

    other.answer = (_, response) => json(response, 503, {}, { 'retry-after': '3' });
    const now = Date.now;
    const clock = jest.spyOn(Date, 'now').mockImplementation(() => now() + 545_000);
    expect(await call()).toMatchObject({ kind: 'done' });
    expect(other.requests.map(({ headers }) => 'authorization' in headers)).toEqual([true, false, false]);
    clock.mockImplementation(() => now() + 601_000);
    expect(await call()).toMatchObject({ kind: 'failed', outage: true, retryAfterMs: 3000 });
    expect(api.requests).toHaveLength(2);
  });

  test.each([
    ['the first token', 1],
    ['a new one after a 401', 2],
  ])('that gives %s once a switch has come lets no write follow', async (_, switchAt) => {
    other.answer = (_, response) => json(response, 200, { access_token: `token-${other.requests.length}` });
    api.answer = (_, response) => json(response, 401, {});
    const look = async () => (other.requests.length >= switchAt ? STOPPED : undefined);
    const outcome = await caller(other.url, { look })();
    expect([api.requests.length, outcome]).toEqual([switchAt - 1, STOPPED]);
  });

  test('that hangs fails the write, which is not in doubt', async () => {
    other.answer = () => undefined;
    expect(await caller(other.url, { timeoutMs: 200 })()).toMatchObject({ kind: 'failed', outage: true });
    expect(api.requests).toEqual([]);
  });
});
