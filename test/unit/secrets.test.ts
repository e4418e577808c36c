import pino from 'pino';
import { maskedLog } from '../../src/masking/log.js';
import { redactorOf } from '../../src/masking/redactor.js';
import { problemOf } from '../../src/tools/outcome.js';
import { defineTool } from '../../src/policy/define.js';
import { Backends } from '../../src/dispatch/backends.js';
import { Connection } from '../../src/tools/mcp/connection.js';
import { LocalTransport } from '../../src/tools/mcp/local.js';
import { z } from 'zod';
import { dispatch, json, startTarget } from '../support/dispatch.js';
import { policyOf, policyWith } from '../support/policy.js';

const backends = new Backends();
let target;
beforeAll(async () => (target = await startTarget()));
afterAll(() => Promise.all([backends.close(), target.stop()]));

/** The outcome of a read, where `secrets` are declared and `variable` fills a header that suggests no credential. */
function read({ secrets = [], variable = 'none' }) {
  const env = { SETTING: variable, ...Object.fromEntries(secrets.map((value, n) => [`S${n}`, value])) };
  const policy = policyWith(
    { side_effect: 'read', run: { http: { url: target.url, headers: { 'x-note': '${SETTING}' } } } },
    { secrets: Object.fromEntries(secrets.map((_, n) => [`s${n}`, { env: `S${n}` }])) },
    { env },
  );
  return dispatch({ backends, env }, policy, {});
}

async function echo(known, body) {
  target.answer = (_, response) => json(response, 200, body);
  return (await read(known)).value;
}

test.each([
  ['Bearer tok-0123456789', 'tok-0123456789'],
  ['postgres://app:p%40ss-w0rd@db/shop', 'p@ss-w0rd'],
  ['{"type":"service_account","private_key":"line-one\\nline-two\\n"}', 'line-one\nline-two'],
])('of the secret %j, the part %j is masked alone', async (secret, part) =>
  expect(await echo({ secrets: [secret] }, ['service_account', `bad: ${part}`])).toEqual([
    'service_account',
    'bad: [secret]',
  ]),
);

test.each([
  ['postgres://app:p%40ss-w0rd@db/shop', 'p@ss-w0rd', '[secret]'],
  ['postgres://db/shop?password=in-the-query', 'in-the-query', '[secret]'],
  ['https://hooks.slack.com/services/T0/B0/0123456789', '0123456789', '[secret]'],
  ['https://jira.example/?project_key=PLATFORM', 'PLATFORM', 'PLATFORM'],
  ['https://shop.example/?sort_key=created_at', 'created_at', 'created_at'],
  ['https://shop.example/?partition_key=customer_id', 'customer_id', 'customer_id'],
  ['https://shop.example/?primary_key=customer_id', 'customer_id', 'customer_id'],
  ['https://shop.example/?auth_mode=password', 'password', 'password'],
  ['https://shop.example/?primary_key=q8Zr2LmX0pTd', 'q8Zr2LmX0pTd', '[secret]'],
  ['https://shop.example/?orderByKey=createdAt', 'createdAt', 'createdAt'],
  ['https://shop.example/?order_key=wc_order_8Fh2kQz7', 'wc_order_8Fh2kQz7', '[secret]'],
  ['https://shop.example/?order_key=wc_order_kTqmZxbRwpLsd', 'wc_order_kTqmZxbRwpLsd', '[secret]'],
  ['https://shop.example/?group_key=uqirzpoqwnvmxhtkalsd', 'uqirzpoqwnvmxhtkalsd', '[secret]'],
  ['https://shop.example/?api_key=created_at', 'created_at', '[secret]'],
  ['postgres://postgres:postgres@db/shop', 'postgres', 'postgres'],
])('with the variable %j, %j is shown as %j', async (variable, text, shown) =>
  expect(await echo({ variable }, text)).toBe(shown),
);

test('a secret of digits is masked as a number, and no other number is', async () =>
  expect(await echo({ secrets: ['48151623', '42'] }, [48151623, 148151623, 42])).toEqual([
    '[secret]',
    148151623,
    42,
  ]));

test('two secrets that are keys both keep their entries', async () =>
  expect(
    await echo({ secrets: ['key-one', 'key-two'] }, { 'key-one': 'live', 'key-two': 'revoked' }),
  ).toEqual({
    '[secret]': 'live',
    '[secret] (2)': 'revoked',
  }));

test('cutting a long error leaves no piece of a secret', async () => {
  target.answer = (_, response) => response.writeHead(500).end(`${'.'.repeat(19_985)}zzzz-0123456789abcdef`);
  expect(problemOf(await read({ secrets: ['zzzz-0123456789abcdef'] }))).toMatch(/\.\[secr$/);

  const script = `process.stderr.write('z'.repeat(40) + ' ' + 'log '.repeat(495))`;
  const server = new LocalTransport({ command: process.execPath, args: ['-e', script] }, process.cwd());
  await new Promise((resolve) => ((server.onclose = resolve), server.start()));
  expect(server.lastWords).toMatch(/^it exited with status 0: log log/);
});

test("a tool on the worker cannot hand out Toolgate's own credentials", async () => {
  const settings = {
    secret: 'the-secret-0123456789',
    adminToken: 'the-admin-0123456789',
    devSignInToken: 'tgd_0123456789',
    databaseUrl: 'postgres://gate:the-password-1@db/gate',
    temporal: { codecKeys: 'k1:dGhlLWNvZGVjLWtleQ==' },
  };
  const tool = defineTool({ name: 't', side_effect: 'read', arguments: z.object({}), run: () => settings });
  const policy = policyOf('version: 1', { definitions: [tool] });
  expect((await dispatch({ backends, env: {}, settings }, policy, {})).value).toEqual({
    secret: '[secret]',
    adminToken: '[secret]',
    devSignInToken: '[secret]',
    databaseUrl: 'postgres://gate:[secret]@db/gate',
    temporal: { codecKeys: 'k1:[secret]' },
  });
});

test.each([
  ['a-client-secret-1', '[secret]'],
  ['secret', 'secret'],
])("the identity provider's client secret %j is shown as %j", async (clientSecret, shown) => {
  const tool = defineTool({
    name: 't',
    side_effect: 'read',
    arguments: z.object({}),
    run: () => clientSecret,
  });
  const policy = policyOf('version: 1', { definitions: [tool] });
  const settings = { databaseUrl: 'postgres://db/gate', oidc: { clientSecret } };
  expect((await dispatch({ backends, env: {}, settings }, policy, {})).value).toBe(shown);
});

test("cutting a remote MCP server's refusal leaves no piece of a secret", async () => {
  target.answer = (_, response) => response.writeHead(403).end(`${'no '.repeat(163)}zzzz-0123456789abcdef`);
  const connection = new Connection({ url: target.url, headers: {} }, '.');
  await expect(connection.open().finally(() => connection.close())).rejects.toThrow(/: (no ){163}…$/);
});

test("a log line is masked in its message, its nested fields and a child's", () => {
  const lines = [];
  const log = maskedLog(pino({ base: null }, { write: (line) => lines.push(line) }), () =>
    redactorOf(['hunter2-hunter2']),
  );
  log.child({ url: 'https://a/hunter2-hunter2' }).warn(
    {
      reason: 'sent hunter2-hunter2',
      more: { keys: ['hunter2-hunter2'] },
      err: new Error('bad hunter2-hunter2'),
    },
    'it said hunter2-hunter2',
  );
  expect(lines.join()).not.toContain('hunter2');
  expect(JSON.parse(lines[0])).toMatchObject({
    url: 'https://a/[secret]',
    reason: 'sent [secret]',
    more: { keys: ['[secret]'] },
    err: { message: 'bad [secret]' },
    msg: 'it said [secret]',
  });
});
