import { defineTool, z } from '../../src/index.js';
import { compilePolicy } from '../../src/policy/compile/index.js';
import { hashOf } from '../../src/policy/values/json.js';
import { parseManifest } from '../../src/policy/manifest/parse.js';
import { bindingOf, definitionOf, differences } from '../../src/policy/call/binding.js';
import { policyOf, policyWith } from '../support/policy.js';

const movesBetween = (from, to, purposes) =>
  differences(bindingOf({ targets: from }), bindingOf({ targets: to }), purposes);
/** What 0.2.0 would have remembered an approval under. */
const asOf020 = (targets) => definitionOf(bindingOf({ fingerprint: 'f', targets }), 2);

const SQL = `{ version: 1, databases: { default: { url: '\${DB}' } }, tools: [{ name: t, run: { sql: { query: 'select 1' } } }] }`;
const SPLIT = SQL.replace('${DB}', 'postgres://app:${DB}@db/shop');
const HTTP = `{ version: 1, tools: [{ name: t, run: { http: { url: '\${DB}/pay' } } }] }`;
const MCP = `{ version: 1, mcp_servers: { s: { command: npx, args: [server, '\${DB}'], env: { API_KEY: '\${K:-one}' } } } }`;
const discovered = [
  {
    name: 't',
    origin: 'mcp',
    server: 's',
    upstreamName: 't',
    description: '',
    inputSchema: {},
    fingerprint: 'f',
    held: false,
  },
];
const targetsOf = (manifest, env) =>
  policyOf(manifest, { env, discovered: manifest === MCP ? discovered : [] }).tools.get('t').targets;
const dev = (port) => ({
  DB: `postgres://me:pw@127.0.0.1:${port}/shop`,
  TOOLGATE_DEV_DATABASE_URL: `postgres://me:pw@127.0.0.1:${port}/toolgate`,
});

test.each([
  ['a rotated password', SQL, 'postgres://app:one@db/shop', 'postgres://app:t%40wo@db/shop', false],
  ['a password in a variable of its own', SPLIT, 'one', 'two', false],
  [
    'another spelling, and other TLS settings',
    SQL,
    'postgres://app@db/shop',
    'postgresql://app@DB:5432/shop?sslmode=require',
    false,
  ],
  ['a restart of dev', SQL, dev(1111), dev(2222), false],
  ['another port', SQL, 'postgres://app@db:1111/shop', 'postgres://app@db:2222/shop', true],
  ['another database', SQL, 'postgres://app@db/shop', 'postgres://app@db/staging', true],
  [
    'another database, with an @ in the query',
    SQL,
    'postgres://db:5432/shop?user=app@corp.iam',
    'postgres://db:5432/staging?user=app@corp.iam',
    true,
  ],
  [
    'another server, with an @ in the query',
    SQL,
    'postgres://app:pw@a/shop?application_name=x@y',
    'postgres://app:pw@b/shop?application_name=x@y',
    true,
  ],
  [
    'another mailbox in a path',
    HTTP,
    'https://api.example:8443/ann@corp.example',
    'https://api.example:8443/bob@corp.example',
    true,
  ],
  [
    'a rotated password with a bare @',
    SQL,
    'postgres://app:a@b:one@db/shop',
    'postgres://app:a@b:two@db/shop',
    false,
  ],
  [
    'a rotated password with a bare /',
    MCP,
    'postgres://app:a/b:one@db/shop',
    'postgres://app:a/b:two@db/shop',
    false,
  ],
  ['another socket', SQL, 'postgres:///shop?host=/a', 'postgres:///shop?host=/b', true],
  [
    "another of a pooler's tenants",
    SQL,
    'postgres://app.one@pooler/postgres',
    'postgres://app.two@pooler/postgres',
    true,
  ],
  ['a password in an HTTP URL', HTTP, 'https://u:one@api.example/v1', 'https://u:two@api.example/v1', false],
  ['another base path', HTTP, 'https://api.example/live', 'https://api.example/test', true],
  ["an MCP server's rotated key", MCP, { DB: '/a', K: 'one' }, { DB: '/a', K: 'two' }, false],
  [
    "a password among an MCP server's arguments",
    MCP,
    'postgres://app:one@db/shop',
    'postgres://app:two@db/shop',
    false,
  ],
  ["an MCP server's folder", MCP, '/a', '/b', true],
])('%s', (_, manifest, before, after, moved) => {
  const [from, to] = [before, after].map((env) =>
    targetsOf(manifest, typeof env === 'string' ? { DB: env } : env),
  );
  expect(from.run).toBeDefined();
  expect(movesBetween(from, to).length > 0).toBe(moved);
  expect(JSON.stringify([from, to])).not.toMatch(/:(one|two|pw)@/);
});

test.each([
  ['another base path', { base_url: 'https://api.example/test' }, {}, true],
  ['another account in a header', { headers: { 'x-account': 'two' } }, {}, true],
  ['a header less', { headers: {} }, {}, true],
  ["another account in a header's variable", {}, { ACCOUNT: 'two' }, true],
  ['another secret', { auth: { bearer: 'test' } }, {}, true],
  [
    'another secret in a header',
    { headers: { 'x-account': '${ACCOUNT}', 'x-key': '{secrets.test}' } },
    {},
    true,
  ],
  ['another idempotency header', { idempotency_header: 'x-request-id' }, {}, true],
  ['a rotated key', {}, { API_KEY: 'second-key' }, false],
  ['a new `failed_when`', { failed_when: 'status == 202' }, {}, false],
])('an API with %s', (_, changes, env, moved) => {
  const toolWith = (api, more) => {
    const shop = {
      base_url: 'https://api.example/live',
      auth: { bearer: 'live' },
      headers: { 'x-account': '${ACCOUNT}', 'x-key': '${API_KEY}' },
      ...api,
    };
    const at = { http: { api: 'shop', url: '/pay' } };
    return policyWith(
      { run: at, undo: at },
      { secrets: { live: { env: 'LIVE' }, test: { env: 'TEST' } }, apis: { shop } },
      { env: { ACCOUNT: 'one', API_KEY: 'first-key', ...more } },
    ).tools.get('t');
  };
  const [from, to] = [toolWith(), toolWith(changes, env)];
  // The fingerprint is the same, so only the target can have people asked again.
  expect(to.fingerprint).toBe(from.fingerprint);
  for (const purpose of ['run', 'undo'])
    expect(movesBetween(from.targets, to.targets, [purpose]).length > 0).toBe(moved);
});

test.each([
  ["mcp_servers: { s: { command: x, env: { KEY_VAULT_URL: '${A}' } } }", 'A', true],
  ["mcp_servers: { s: { command: x, env: { JIRA_PROJECT_KEY: '${A}' } } }", 'A', true],
  ["mcp_servers: { s: { command: x, args: ['--tenant=${AUTH0_DOMAIN}'] } }", 'AUTH0_DOMAIN', true],
  ["mcp_servers: { s: { command: x, env: { JIRA_API_KEY: '${A}' } } }", 'A', false],
  ["apis: { s: { base_url: 'https://api.example', headers: { x-project-key: '${A}' } } }", 'A', true],
  ["apis: { s: { base_url: 'https://api.example', headers: { x-api-key: '${A}' } } }", 'A', false],
])('in %s, a new value of %s is a move: %s', (entry, name, moved) => {
  const isApi = entry.startsWith('apis');
  const manifest = `{ version: 1, ${entry}, tools: [${isApi ? '{ name: t, run: { http: { api: s, url: /pay } } }' : ''}] }`;
  const [from, to] = ['live', 'test'].map(
    (value) =>
      policyOf(manifest, { env: { [name]: value }, discovered: isApi ? [] : discovered }).tools.get('t')
        .targets,
  );
  expect(movesBetween(from, to).length > 0).toBe(moved);
  // Any other tool keeps the approvals that 0.2.0 remembered.
  const then = Object.fromEntries(Object.entries(from).filter(([part]) => !/addresses|settings/.test(part)));
  expect(asOf020(from) === hashOf(['f', then])).toBe(!moved);
});

test('an undo that names both an argument and a fact reads the argument, with a warning', () => {
  const policy = policyOf(`
version: 1
facts: { ticket: { http: { url: 'http://127.0.0.1/t' } }, owner: { http: { url: 'http://127.0.0.1/o' } } }
tools:
  - name: t
    arguments: { ticket: { type: string } }
    run: { command: { argv: [a] } }
    undo: { sql: { connection: 'postgres://db/x', query: 'select $1, $2', params: [ticket, owner.id] } }`);
  expect([policy.tools.get('t').undoReads, policy.warnings]).toEqual([
    ['owner'],
    [expect.stringMatching(/`ticket` here is not the fact/)],
  ]);
});

test("a function's target is its run and its module's shared code, so that its undo can be mended", () => {
  const targetsWith = (shared, run, undo) => {
    const definitions = [defineTool({ name: 't', side_effect: 'write', arguments: z.object({}), run, undo })];
    const moduleText = `${shared} defineTool({ run: ${run}, undo: ${undo} })`;
    return compilePolicy(parseManifest('version: 1'), { definitions, moduleText }).tools.get('t').targets;
  };
  const [one, two, three] = [() => 1, () => 2, () => 3];
  const before = targetsWith('const URL = a;', one, two);
  expect(targetsWith('const URL = a;', one, three)).toEqual(before);
  expect(targetsWith('const URL = a;', three, two).undo).not.toBe(before.undo);
  expect(targetsWith('const URL = b;', one, two).undo).not.toBe(before.undo);
});

test.each([
  [{ command: { argv: ['restore', '--to={ticket.priority}', '{other.text}'], stdin: '{preview.text}' } }],
  [
    {
      http: {
        url: 'http://127.0.0.1/t',
        headers: { 'if-match': '{ticket.etag}' },
        query: { was: 'preview.text' },
      },
    },
  ],
])('%j as an undo reads a fact and the preview', (undo) => {
  const at = { http: { url: 'http://127.0.0.1/t' } };
  const policy = policyWith(
    { arguments: {}, run: at, preview: at, undo },
    { facts: { ticket: at, unused: at } },
  );
  expect(policy.tools.get('t').undoReads.toSorted()).toEqual(['preview', 'ticket']);
});

test('an approval that 0.2.0 remembered holds for a database with no role, and for no role that it is given', () => {
  const DB = 'postgres://app@db/shop';
  const now = (manifest) => asOf020(targetsOf(manifest, { DB }));
  const then = hashOf(['f', { run: DB }]);
  expect(now(SQL)).toBe(then);
  expect(now(SQL.replace("'${DB}'", "'${DB}', role: clerk"))).not.toBe(then);
});

test.each([
  ['postgres://app@db', 'PGDATABASE', true],
  ['postgres://app@db/shop', 'PGDATABASE', false],
  ['postgres:///shop', 'PGHOST', true],
  ['postgres://app@db/shop', 'PGOPTIONS', true],
  ['postgres://app@db/shop', 'PGPASSWORD', false],
])('with the URL %s, another %s', (url, name, moved) => {
  const [from, to] = [{}, { [name]: 'other' }].map(
    (processEnv) => policyOf(SQL, { env: { DB: url }, processEnv }).tools.get('t').targets,
  );
  expect(movesBetween(from, to).length > 0).toBe(moved);
});

test.each([
  [{ resource: 'https://api.example/test' }, true],
  [{ issuer: 'https://id.example/other' }, true],
  [{ client_id: 'rotated' }, false],
])("an API's `oauth` with %j", (changes, moved) => {
  const [from, to] = [{}, changes].map((more) => {
    const oauth = { per: 'principal', issuer: 'https://id.example', client_id: 'gate', ...more };
    const apis = { shop: { base_url: 'https://api.example', oauth } };
    return policyWith({ run: { http: { api: 'shop', url: '/pay' } } }, { apis }).tools.get('t').targets;
  });
  expect(movesBetween(from, to).length > 0).toBe(moved);
});

test.each([
  [{ read: ['/srv'] }, true],
  [{ processes: 9 }, false],
])("a command under the manifest's sandbox %j", (sandbox, moved) => {
  const [from, to] = [{}, sandbox].map(
    (sandbox) => policyWith({ run: { command: { argv: ['true'] } } }, { sandbox }).tools.get('t').targets,
  );
  expect(movesBetween(from, to).length > 0).toBe(moved);
});
