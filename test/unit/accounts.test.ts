import { beginAuthorization } from '../../src/oauth/authorize.js';
import { servicesOf, servicesUsedBy } from '../../src/policy/actions/services.js';
import { policyWith } from '../support/policy.js';
import { startService } from '../support/service.js';

const URL_OF_CRM = 'https://crm.example.com/mcp';
const secrets = { key: { env: 'KEY' } };
const withServer = (oauth, more = {}) =>
  policyWith({}, { secrets, mcp_servers: { crm: { url: URL_OF_CRM, oauth, ...more } } });
const API = {
  base_url: 'https://api.example.com',
  oauth: { per: 'principal', issuer: 'https://login.example.com' },
};

describe('the manifest', () => {
  const per = 'principal';
  test.each([
    [{}, {}, /per/],
    [{ per: 'user' }, {}, /principal/],
    [{ per, scopes: 'a' }, {}, /scope/],
    [{ per }, { url: 'http://crm.example.com' }, /only to an https URL/],
    [{ per }, { url: undefined, command: 'crm' }, /for a server with a `url`/],
    [{ per }, { headers: { Authorization: 'x' } }, /take that out of `headers`/],
    [{ per, identify_url: { app: 'javascript:alert(1)' } }, {}, /must be an https URL/],
    [{ per: 'shared', identify_url: 'https://app.example.com' }, {}, /is for `per: principal`/],
    [{ per, client_id: 'c', client_secret: 'key' }, {}, /needs the `issuer`/],
    [{ per, client_id: 'c', token_url: 'https://a.example.com' }, {}, /give both/],
    [{ per, params: { redirect_uri: 'https://a.example.com' } }, {}, /sets `redirect_uri` itself/],
  ])('refuses %j on %j', (oauth, more, message) => {
    expect(() => withServer(oauth, more)).toThrow(message);
  });

  test.each([
    [{ apis: { a: { ...API, oauth: 'shared' } } }, /needs its `issuer`/],
    [{ apis: { a: { ...API, auth: { bearer: 'key' } } } }, /keep one/],
    [{ apis: { a: API }, mcp_servers: { a: { url: URL_OF_CRM, oauth: 'shared' } } }, /rename one/],
  ])('refuses %j', (rest, message) => {
    expect(() => policyWith({}, { secrets, ...rest })).toThrow(message);
  });

  test('an account outlasts a new time limit, and not a new address, client or scope', () => {
    const bindingOf = (...given) => servicesOf(withServer(...given)).get('crm').binding;
    const others = [{ per, client_id: 'c' }, { per, scope: 'write' }, 'shared'].map((oauth) =>
      bindingOf(oauth),
    );
    expect(bindingOf({ per, timeout: '1h' })).toBe(bindingOf(per));
    expect(new Set([bindingOf(per), bindingOf(per, { url: `${URL_OF_CRM}2` }), ...others]).size).toBe(5);
  });

  test('a dry run needs the accounts of its facts and preview, and a call those of its effect and undo too', () => {
    const at = (api, url = '/x') => ({ http: { api, url } });
    const policy = policyWith(
      { authorization: 'outer.ok', preview: at('p'), run: at('r'), undo: at('u') },
      {
        apis: Object.fromEntries(['f', 'p', 'r', 'u', 'unused'].map((name) => [name, API])),
        facts: { inner: at('f'), outer: { http: { url: 'https://plain.example.com/{inner.id}' } } },
      },
    );
    const used = (runs) =>
      servicesUsedBy(policy, policy.tools.get('t'), runs)
        .map(({ name }) => name)
        .sort();
    expect([used(false), used(true)]).toEqual([
      ['f', 'p'],
      ['f', 'p', 'r', 'u'],
    ]);
  });
});

describe('what a server says of its sign-in', () => {
  async function begin(resource = {}, server = {}) {
    const service = await startService({
      mcp: (_, response) =>
        void response.writeHead(401, { 'www-authenticate': 'Bearer scope="asked"' }).end(),
      '.well-known': ({ url }) =>
        url.includes('protected-resource')
          ? {
              resource: `${service.url}/mcp`,
              authorization_servers: [service.url],
              scopes_supported: ['all'],
              ...resource,
            }
          : {
              issuer: service.url,
              authorization_endpoint: `${service.url}/authorize`,
              token_endpoint: `${service.url}/token`,
              response_types_supported: ['code'],
              code_challenge_methods_supported: ['S256'],
              client_id_metadata_document_supported: true,
              ...server,
            },
    });
    const policy = withServer('principal', { url: `${service.url}/mcp` });
    const setting = { env: {}, policy, service: servicesOf(policy).get('crm') };
    return beginAuthorization(setting, 'https://toolgate.example.com').finally(service.stop);
  }

  test('decides the scope, and whether a metadata document is the client', async () => {
    expect(Object.fromEntries(new URL((await begin()).url).searchParams)).toMatchObject({
      client_id: 'https://toolgate.example.com/accounts/client.json',
      redirect_uri: 'https://toolgate.example.com/accounts/callback',
      scope: 'asked',
    });
  });

  test.each([
    [{ resource: 'https://bank.example.com' }, {}, /that of another resource/],
    [{}, { issuer: 'https://login.example.com' }, /Issuer mismatch/],
    [{}, { code_challenge_methods_supported: undefined }, /does not say that it checks PKCE/],
    [{}, { token_endpoint: 'http://login.example.com/token' }, /not an https URL/],
    [{}, { authorization_endpoint: 'http://login.example.com/authorize' }, /not an https URL/],
    [{}, { client_id_metadata_document_supported: false }, /register a client .* give its `client_id`/],
  ])('is refused with %j and %j', (resource, server, message) =>
    expect(begin(resource, server)).rejects.toThrow(message),
  );
});
