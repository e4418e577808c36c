import fc from 'fast-check';
import { settingsFromEnv } from '../../src/config/settings.js';
import { withDrafts } from '../../src/console/review/drafts.js';
import { hasUnseen, nameUnseen, splitUnseen } from '../../src/console/unseen.js';
import { groupsIn, nameIn } from '../../src/gateway/console/claims.js';
import { escapedJson } from '../../src/policy/values/invisible.js';

const ENV = {
  DATABASE_URL: 'postgres://unused',
  TOOLGATE_SECRET: 's'.repeat(32),
  TOOLGATE_PUBLIC_URL: 'https://gate.example.com/',
  TOOLGATE_OIDC_ISSUER: 'https://id.example.com',
  TOOLGATE_OIDC_CLIENT_ID: 'toolgate',
  TOOLGATE_OIDC_APPROVER_GROUPS: 'finance, legal,',
};

describe('OIDC settings', () => {
  test('are read from the environment', () => {
    expect(settingsFromEnv('toolgate.yaml', ENV)).toMatchObject({
      publicUrl: 'https://gate.example.com',
      oidc: { approverGroups: ['finance', 'legal'], operatorGroups: [] },
    });
  });

  test('cannot give one group both some roles and all', () => {
    const both = { TOOLGATE_OIDC_OPERATOR_GROUPS: 'sre', TOOLGATE_OIDC_OPERATOR_ROLES: 'sre=support' };
    expect(() => settingsFromEnv('toolgate.yaml', { ...ENV, ...both })).toThrow('limits the group `sre`');
  });

  test.each([
    ['TOOLGATE_OIDC_ISSUER', ''],
    ['TOOLGATE_OIDC_ISSUER', 'http://id.example.com'],
    ['TOOLGATE_OIDC_CLIENT_ID', ''],
    ['TOOLGATE_OIDC_APPROVER_GROUPS', ' , '],
    ['TOOLGATE_OIDC_OPERATOR_ROLES', 'leads'],
    ['TOOLGATE_OIDC_OPERATOR_ROLES', 'leads=support,billing'],
    ['TOOLGATE_OIDC_OPERATOR_ROLES', 'leads='],
    ['TOOLGATE_OIDC_NAME_CLAIM', 'preferred_username'],
    ['TOOLGATE_OIDC_SCOPES', 'openid,email'],
    ['TOOLGATE_PUBLIC_URL', ''],
    ['TOOLGATE_PUBLIC_URL', 'gate.example.com'],
    ['TOOLGATE_TEMPORAL_UI', 'javascript:void(0)'],
  ])('%s=%j is refused by name', (name, value) => {
    expect(() => settingsFromEnv('toolgate.yaml', { ...ENV, [name]: value })).toThrow(name);
  });
});

describe('claims', () => {
  test.each([
    [{ email: 'a@example.com', email_verified: true }, undefined, 'a@example.com'],
    [{ email: 'a@example.com', email_verified: 'false' }, undefined, undefined],
    [{ email: 'a@example.com' }, undefined, undefined],
    [{ sub: 'u-1' }, 'sub', 'u-1'],
    [{ sub: 'u\n1' }, 'sub', undefined],
    [{ sub: ['u-1'] }, 'sub', undefined],
  ])('%j under %s gives the name %s', (claims, nameClaim, name) => {
    expect(nameIn(claims, { nameClaim })).toBe(name);
  });

  test.each([
    [{ groups: 'finance' }, 'groups'],
    [{ groups: ['finance', 7, null] }, 'groups'],
    [{ realm_access: { roles: ['finance'] } }, 'realm_access.roles'],
    [{ 'https://example.com/groups': ['finance'] }, 'https://example.com/groups'],
  ])('groups are found in %j', (claims, groupsClaim) => {
    expect(groupsIn(claims, { groupsClaim })).toEqual(['finance']);
  });
});

describe('unseen characters', () => {
  test.each([0x0, 0xd, 0xa0, 0xad, 0x200b, 0x2028, 0x202e, 0x2066, 0x2800, 0x3164, 0xd800, 0xfe0f, 0xe0041])(
    'code point %i is found, named, and escaped in a form without loss',
    (code) => {
      const text = `a${String.fromCodePoint(code)}b`;
      const [, run] = splitUnseen(text);
      expect(parseInt(nameUnseen(run).slice(2), 16)).toBe(code);
      expect([hasUnseen(escapedJson(text)), JSON.parse(escapedJson(text))]).toEqual([false, text]);
    },
  );

  test('ordinary text in any script has none', () => {
    expect(hasUnseen("O'Brien & Sons\n\tcafe\u0301 שלום 你好 😀")).toBe(false);
  });
});

test('an edit of one argument leaves every other as it was, whatever its name', () => {
  const names = fc.oneof(fc.string(), fc.constantFrom('__proto__', 'constructor', 'a.b'));
  const property = fc.property(fc.dictionary(names, fc.jsonValue()), names, (generated, name) => {
    const args = JSON.parse(JSON.stringify(generated));
    const edited = JSON.parse(withDrafts(args, [{ path: [name], json: '"new"' }]));
    expect(new Map(Object.entries(edited))).toEqual(new Map([...Object.entries(args), [name, 'new']]));
  });
  fc.assert(property);
});
