import { generateKeyPairSync } from 'node:crypto';
import { jest } from '@jest/globals';
import { ProviderKeys } from '../../src/config/provider-keys.js';
import { verifyToken } from '../../src/operations/access/jwt/verify.js';
import { grantOf, isAccessToken, resourceAt } from '../../src/policy/identity.js';
import { checkIdentity } from '../../src/setup/check-identity.js';
import { AGENT_CLIENT, startIdentityProvider } from '../support/identity-provider.js';
import { policyWith } from '../support/policy.js';
import { startService } from '../support/service.js';

const AUDIENCE = 'https://toolgate.example.com';
const USUAL = { sub: 'u1', aud: AUDIENCE };
const now = () => Math.floor(Date.now() / 1000);
const encoded = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');

let idp;
const identityWith = (more = {}) =>
  policyWith({}, { identity: { issuer: idp.issuer, audience: AUDIENCE, role: "'agent'", ...more } }).identity;
const newKeys = (issuer = idp.issuer) => new ProviderKeys(issuer, () => undefined);
const answer = async (token, keys = newKeys(), identity = identityWith()) =>
  verifyToken(await token, identity, keys).then(
    () => 'accepted',
    ({ status, message }) => `${status} ${message}`,
  );

beforeAll(async () => void (idp = await startIdentityProvider('http://127.0.0.1/back', {})));
afterAll(() => idp.stop());
afterEach(() => {
  jest.restoreAllMocks();
  idp.state.away = false;
});

describe('a token', () => {
  const mint = (claims, ...rest) => idp.mint({ ...USUAL, ...claims }, ...rest);
  const changed = async (change) => {
    const [header, claims, signature] = (await mint({})).split('.');
    return change({ header, claims, signature }).join('.');
  };

  test.concurrent.each([
    ['another audience', () => mint({ aud: `${AUDIENCE}.evil.example` }), /^401 .*another audience/],
    ['no audience', () => mint({ aud: undefined }), /^401 .*another audience/],
    ['another issuer', () => mint({ iss: 'https://login.example.org' }), /^401 .*not from the issuer/],
    ['no expiry', () => mint({ exp: undefined }), /^401 .*`exp`/],
    ['a second past its expiry', () => mint({ exp: now() - 1 }), /^401 .*expired/],
    ['a start to come', () => mint({ nbf: now() + 600 }), /^401 .*not valid yet/],
    ['a date of issue to come', () => mint({ iat: now() + 600 }), /^401 .*not valid yet/],
    ['a subject that is no text', () => mint({ sub: 7 }), /^401 .*`sub`/],
    ['a zero in its subject', () => mint({ sub: 'a\0b' }), /^401 .*`sub`/],
    ['a client that is no text', () => mint({ client_id: ['a'] }), /^401 .*`client_id`/],
    ['a binding to a key', () => mint({ cnf: { jkt: 'x' } }), /^401 .*bound to a key/],
    [
      'no signature',
      () => changed(({ claims }) => [encoded({ alg: 'none' }), claims, '']),
      /^401 .*public-key algorithm/,
    ],
    [
      'the public key as a shared secret',
      () =>
        mint({}, { alg: 'HS256' }, Buffer.from(idp.key().publicKey.export({ type: 'spki', format: 'pem' }))),
      /^401 .*public-key algorithm/,
    ],
    [
      'a key of its own in its header',
      () => {
        const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
        return mint(
          {},
          { alg: 'ES256', kid: undefined, jwk: publicKey.export({ format: 'jwk' }) },
          privateKey,
        );
      },
      /^401 .*not signed by a key/,
    ],
    [
      'changed claims',
      () =>
        changed(({ header, signature }) => [
          header,
          encoded({ ...USUAL, iss: idp.issuer, sub: 'boss', iat: now(), exp: now() + 60 }),
          signature,
        ]),
      /^401 .*not signed by a key/,
    ],
    ['no JSON in it', () => 'eyJ.x.y', /^401 .*not a JWT/],
    ['the audience with a slash', () => mint({ aud: `${AUDIENCE}/` }), /^accepted/],
    ['the audience among others', () => mint({ aud: ['account', AUDIENCE] }), /^accepted/],
    ['a clock that is a little ahead', () => mint({ iat: now() + 20, nbf: now() + 20 }), /^accepted/],
  ])('with %s', async (_, make, expected) => expect(await answer(make())).toMatch(expected));

  test('must be from a listed client, whichever claim names it', async () => {
    const [keys, identity] = [newKeys(), identityWith({ clients: 'ours' })];
    const from = (claims) => answer(mint({ client_id: undefined, ...claims }), keys, identity);
    for (const claim of ['client_id', 'azp', 'cid', 'appid'])
      expect(await from({ [claim]: 'ours' })).toBe('accepted');
    for (const claims of [{}, { azp: 'theirs' }, { client_id: 'theirs', azp: 'ours' }])
      expect(await from(claims)).toMatch(/^403 .*identity.clients/);
  });

  // The claims that tell them apart, as these providers send them.
  test.each([
    ['Keycloak', true, { typ: 'Bearer', azp: 'app', nonce: 'n', scope: 'email' }],
    ['Keycloak, ID', false, { typ: 'ID', aud: ['app', 'api'], azp: 'app' }],
    ['Keycloak, refresh', false, { typ: 'Refresh', azp: 'app', scope: 'email' }],
    ['Okta', true, { cid: 'app', scp: ['openid'] }],
    ['Okta, ID', false, { aud: 'app', at_hash: 'h' }],
    ['Entra', true, { azp: 'app', scp: 'tools' }],
    ["Entra, an application's", true, { azp: 'app', roles: ['Tools.Use'] }],
    ['Entra, ID', false, { aud: 'api', roles: ['Tools.Use'] }],
    ['Cognito, ID', false, { token_use: 'id' }],
    ['Google, ID', false, { aud: 'app', azp: 'app' }],
    ['a logout token', false, { azp: 'app', events: {} }],
  ])('from %s is an access token: %s', (_, expected, claims) => {
    expect(isAccessToken('JWT', { aud: 'api', ...claims })).toBe(expected);
    expect(isAccessToken('logout+jwt', { aud: 'api', ...claims })).toBe(false);
  });
});

describe("the provider's keys", () => {
  const later = (minutes) => {
    const time = Date.now() + minutes * 60_000;
    jest.spyOn(Date, 'now').mockReturnValue(time);
  };
  const lasting = (header = {}) => idp.mint({ ...USUAL, exp: now() + 86_400 }, header);

  test('a new key works at once, with one request for all who bring it, and a withdrawn one ends', async () => {
    const [keys, old] = [newKeys(), await lasting()];
    expect(await answer(old, keys)).toBe('accepted');
    idp.rotate();
    idp.state.paths.length = 0;
    const tokens = await Promise.all([lasting(), lasting(), lasting({ kid: undefined }), old]);
    expect(await Promise.all(tokens.map((token) => answer(token, keys)))).toEqual(Array(4).fill('accepted'));
    expect(await answer(lasting({ kid: undefined }), keys)).toBe('accepted');
    expect(idp.state.paths.filter((path) => path === '/jwks')).toHaveLength(1);

    idp.rotate(0);
    later(6);
    expect(await answer(old, keys)).toMatch(/^401 .*not signed by a key/);
  });

  test('while it is away, known keys serve for an hour, and what cannot be told is a 503', async () => {
    const [keys, token] = [newKeys(), await lasting()];
    await answer(token, keys);
    idp.state.away = true;
    expect(await answer(token)).toMatch(/^503/);
    expect(await answer(idp.mint({ ...USUAL, iss: 'https://login.example.org' }))).toMatch(/^401/);
    later(30);
    expect(await answer(token, keys)).toBe('accepted');
    expect(await answer(lasting({ kid: 'next' }), keys)).toMatch(/^503/);
    later(31);
    expect(await answer(token, keys)).toMatch(/^503/);
    idp.state.away = false;
    expect(await answer(token, keys)).toBe('accepted');
  });

  test('are found through OAuth metadata too, and only in metadata that names this issuer', async () => {
    const service = await startService({
      '.well-known': ({ url }, response) =>
        url.includes('oauth-authorization-server')
          ? { issuer: `${service.url}/tenant`, jwks_uri: `${idp.issuer}/jwks` }
          : void response.writeHead(404).end(),
    });
    const at = (issuer) =>
      answer(idp.mint({ ...USUAL, iss: issuer }), newKeys(issuer), identityWith({ issuer }));
    const answers = [await at(`${service.url}/tenant`), await at(`${service.url}/other`)];
    await service.stop();
    expect(answers).toEqual(['accepted', expect.stringMatching(/^503/)]);
  });
});

describe('the manifest', () => {
  test.each([
    [{ issuer: 'http://login.example.com' }, /http is for loopback only/],
    [{ issuer: 'https://login.example.com/.well-known/openid-configuration' }, /as its tokens have it/],
    [{ role: 'agent' }, /for the role, write "'agent'"/],
    [{ principal: "{'id': claim.sub}" }, /not `claim`.*`claims`/],
    [{ scopes: 'a b' }, /write one scope/],
    [{ audience: [] }, /audience/],
  ])('refuses %j', (more, message) => expect(() => identityWith(more)).toThrow(message));

  test.each([
    [{ role: "'staff' in claims.groups ? 'agent' : null" }, { groups: [] }, /given no role/],
    [{ role: "'staff' in claims.groups ? 'agent' : null" }, {}, /`identity.role` cannot be evaluated/],
    [{ role: 'claims.role' }, { role: 'constructor' }, /not a role/],
    [{ role: 'claims.role' }, { role: ['agent'] }, /neither/],
    [{ principal: "{'id': claims.n}" }, { n: 5 }, /`id` is text/],
  ])('%j grants nothing to %j', (more, claims, why) =>
    expect(grantOf(identityWith(more), new Set(['agent']), { sub: 'u1', ...claims })).toMatch(why),
  );

  test('by default the principal is the subject, with an address only if it is verified', () => {
    const grant = (claims) =>
      grantOf(identityWith(), new Set(['agent']), { sub: 'u1', email: 'a@b.c', ...claims });
    expect(grant({ scope: 'b a' })).toEqual({ role: 'agent', principal: { id: 'u1' }, scopes: ['a', 'b'] });
    expect(grant({ email_verified: true, scp: ['a'] })).toMatchObject({
      principal: { id: 'u1', email: 'a@b.c' },
      scopes: ['a'],
    });
  });

  test("the resource is the audience where that is the gateway's address", () => {
    expect(resourceAt(AUDIENCE, identityWith())).toBe(AUDIENCE);
    expect(resourceAt(AUDIENCE, identityWith({ audience: 'api://default' }))).toBe(`${AUDIENCE}/mcp`);
  });
});

test('doctor passes a provider that works, and says what to mend otherwise', async () => {
  const env = { TOOLGATE_PUBLIC_URL: AUDIENCE, TOOLGATE_OIDC_ISSUER: idp.issuer };
  const identity = identityWith({ clients: AGENT_CLIENT.id });
  expect(await checkIdentity(identity, env)).toMatch(/publishes its keys/);
  const { warning } = await checkIdentity(identity, { TOOLGATE_PUBLIC_URL: 'https://gate.example.com' });
  expect(warning).toMatch(/gate.example.com\/mcp; add that[^]*set TOOLGATE_OIDC_ISSUER/);
  idp.state.away = true;
  await expect(checkIdentity(identity, env)).rejects.toThrow(/answered 502.*identity.issuer/);
});

describe("Cognito's access token, which has no audience", () => {
  const asks = { allow_no_audience: true, clients: ['desk'] };
  test.each([
    [asks, {}, /^accepted/],
    [{ clients: ['desk'] }, {}, /^401 .*another audience/],
    [asks, { client_id: 'other' }, /^403/],
    [asks, { token_use: 'id' }, /^401/],
    [asks, { aud: 'https://other.example' }, /^401 .*another audience/],
  ])('with %j and %j', async (settings, claims, expected) => {
    const token = idp.mint({ sub: 'u1', aud: undefined, client_id: 'desk', token_use: 'access', ...claims });
    expect(await answer(token, newKeys(), identityWith(settings))).toMatch(expected);
  });

  test('needs a list of clients', () => {
    expect(() => identityWith({ allow_no_audience: true })).toThrow(/list `clients` too/);
  });
});
