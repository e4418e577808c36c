import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import pg from 'pg';
import { Policies } from '../../src/config/policies.js';
import { project, toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
module: tools.js
roles: { agent: ['*'] }
databases: { default: { url: '\${SHOP}' } }
secrets: { filed: { file: key.txt } }
facts:
  ticket: { http: { url: '\${URL}/tickets/{args.id}' } }
  mirror: { secrets: [filed, minted], http: { url: '\${URL}/mirror', headers: { a: '{secrets.filed}', b: '{secrets.minted}' } } }
tools:
  - &add
    name: add
    arguments: { name: { type: string } }
    run: { sql: { query: 'insert into items (name) values ($1) returning id', params: [name] } }
    undo: { sql: { query: 'delete from items where id = $1', params: ['result.rows[0].id'] } }
  - { <<: *add, name: add_gated, requires_approval: true }
  - { name: shuffled, requires_approval: true, run: { http: { url: '\${URL}/act' } }, preview: { sql: { query: 'select n from generate_series(1, 20) n order by random()' } } }
  - name: pay
    requires_approval: true
    run: { http: { url: '\${URL}/act/\${ACCOUNT}', headers: { authorization: 'Bearer \${API_TOKEN}' } } }
    undo: { http: { url: '\${URL}/undo/\${ACCOUNT}' } }
  - { name: refund, arguments: { cents: { type: integer } }, requires_approval: true, run: { http: { url: '\${URL}/act/refund' } } }
  - name: create_issue
    arguments: { project: { type: string } }
    run: { http: { url: '\${URL}/create', headers: { a: '\${JIRA_PROJECT_KEY}', b: '\${TENANT_KEY}' } } }
    undo: { http: { method: DELETE, url: '\${URL}/issues/{result.key}' } }
  - name: set_priority
    arguments: { id: { type: string }, priority: { type: string } }
    preview: { http: { method: GET, url: '\${URL}/tickets/{args.id}' } }
    requires_approval: true
    run: { http: { method: PUT, url: '\${URL}/tickets/{args.id}' } }
    undo: { http: { method: PUT, url: '\${URL}/tickets/{args.id}', body: "{'priority': ticket.priority, 'seen': preview.priority}" } }
  - name: overwrite
    arguments: { id: { type: string }, priority: { type: string } }
    requires_approval: true
    outage_wait: 1ms
    run: { http: { method: PUT, url: '\${URL}/tickets/{args.id}' } }
    undo: { http: { method: PUT, url: '\${URL}/tickets/{args.id}', body: "{'priority': ticket.priority}" } }
  - { name: echoed, authorization: "size(mirror.a) > 0 && int(mirror.b) > 0", run: { http: { url: '\${URL}/act' } } }
  - { name: leaky, side_effect: read, run: { http: { url: '\${URL}/leak' } } }
  - { name: picky, secrets: [minted], run: { http: { url: '\${URL}/picky', headers: { key: '{secrets.minted}' } } } }
`;

const MODULE = `
import { defineSecret, defineTool, z } from 'toolgate';
const BASE = 'URL/one';
const post = (path, body) => fetch(BASE + path, { method: 'POST', body: JSON.stringify(body) }).then(() => ({}));
export const minted = defineSecret({ name: 'minted', mint: () => ({ value: 'minted-' + crypto.randomUUID() }) });
export const fn = defineTool({
  name: 'fn',
  side_effect: 'write',
  requires_approval: true,
  arguments: z.object({ id: z.string() }),
  run: (args) => post('/run', args),
  undo: (args, { facts }) => post('/undo', facts),
  undoOptions: { reads: ['ticket'] },
});
`;

let stack: Stack, service, elsewhere, admin, session, approver, original;
const tickets = new Map();
const [OLD, NEW] = ['old', 'new'].map((name) => `${name}_${process.pid}`);
const shopUrl = (schema) => `${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${schema}`;
/** Each role has the schema of its own name, which comes first in Postgres's default search path. */
const asRole = (role) => ({
  'toolgate.yaml': (text) => text.replace("'${SHOP}'", `'${process.env.TEST_DATABASE_URL}', role: ${role}`),
});
const ROLE_RECORDS = [
  ['', ''],
  [
    ', also for a call of 0.2.0, which recorded none',
    `update calls set targets = targets::jsonb - 'run database role' - 'undo database role'
       - 'run connection settings' - 'undo connection settings' where id = $1`,
  ],
];
const names = async (schema) =>
  (await admin.query(`select name from ${schema}.items order by id`)).rows.map(({ name }) => name);
const urls = (route, of = service) => of.sent(route).map(({ url }) => url);

/** As a restart with another environment, or an edit of the files, would. */
async function change(env, files = {}) {
  Object.assign(stack.settings.env, env);
  for (const [name, edit] of Object.entries(files))
    writeFileSync(join(stack.dir, name), edit(original.files[name]));
  await stack.gate.policies.reload();
}

beforeAll(async () => {
  admin = new pg.Client(process.env.TEST_DATABASE_URL);
  await admin.connect();
  for (const schema of [OLD, NEW])
    await admin.query(
      `create role ${schema}; create schema authorization ${schema} create table items (id serial, name text)
       create table toolgate_effects (key text primary key, result text, created_at timestamptz default now())`,
    );
  const routes = {
    ...Object.fromEntries(['act', 'undo', 'issues', 'one', 'two'].map((route) => [route, () => ({})])),
    create: ({ body }) => ({ key: `${body.project}-17` }),
    mirror: ({ headers: { a, b } }) => ({ a, b }),
    leak: () => ({ seen: service.sent('mirror').map(({ headers: { a, b } }) => [a, b]) }),
    picky: (_, response) =>
      service.sent('picky').length % 3 === 2 ? {} : void response.writeHead(401).end(),
    tickets({ url, method, body }, response) {
      if (url.endsWith('down')) return void response.writeHead(503).end();
      if (method === 'PUT') tickets.set(url, body);
      return tickets.get(url) ?? {};
    },
  };
  [service, elsewhere] = await Promise.all([startService(routes), startService(routes)]);
  original = {
    env: {
      URL: service.url,
      SHOP: shopUrl(OLD),
      ACCOUNT: 'acme',
      API_TOKEN: 'first-token',
      JIRA_PROJECT_KEY: 'PLATFORM',
      TENANT_KEY: 'NORTHWIND',
    },
    files: {
      'toolgate.yaml': MANIFEST,
      'tools.js': MODULE.replaceAll('URL', service.url),
      'key.txt': 'a-key-in-a-file\n',
    },
  };
  stack = await startStack(MANIFEST, original);
  approver = await stack.approver();
});
beforeEach(async () => {
  await admin.query(`truncate ${OLD}.items, ${NEW}.items restart identity`);
  await change(original.env, { 'toolgate.yaml': (text) => text, 'tools.js': (text) => text });
  service.requests.length = elsewhere.requests.length = 0;
  session = await stack.session();
});
afterAll(() => Promise.all([stack?.stop(), service?.stop(), elsewhere?.stop(), admin?.end()]));

describe('a call that waits', () => {
  test('is put to people again when a variable in its path changes', async () => {
    const call = await session.call('pay');
    await change({ ACCOUNT: 'globex' });
    expect([await approver.approve(call), service.requests]).toMatchObject([
      { status: 'pending_approval', approval: { votes: [], asked_again: expect.stringMatching(/system/) } },
      [],
    ]);
  });

  test('does not run against a URL that nobody was shown, though the vote was an edit', async () => {
    const call = await session.call('refund', { cents: 1 });
    await change({}, { 'toolgate.yaml': (text) => text.replace('/act/refund', '/act/payout') });
    const again = await approver.approve(call, { args: { cents: 2 } });
    expect([again.status, again.approval.votes, service.requests]).toEqual(['pending_approval', [], []]);
    expect([(await approver.approve(again)).status, urls('act')]).toEqual(['succeeded', ['/act/payout']]);
  });

  test.each(ROLE_RECORDS)("is put to people again when its database's role changes%s", async (_, forget) => {
    await change({}, asRole(OLD));
    const call = await session.call('add_gated', { name: 'a' });
    if (forget) await stack.sql(forget, [call.id]);
    await change({}, asRole(NEW));
    expect([(await approver.approve(call)).status, await names(NEW)]).toEqual(['pending_approval', []]);
  });

  test('is asked again also when the vote was an edit', async () => {
    const call = await session.call('add_gated', { name: 'a' });
    await change({ SHOP: shopUrl(NEW) });
    expect((await approver.approve(call, { args: { name: 'b' } })).status).toBe('pending_approval');
    expect(await names(NEW)).toEqual([]);
  });

  test('shows people its target, and not the agent', async () => {
    const call = await session.call('pay');
    expect([call.target, (await approver.get(call.id)).target]).toEqual([undefined, service.url]);
  });

  test('runs on its votes after a credential is rotated', async () => {
    const call = await session.call('pay');
    await change({ API_TOKEN: 'next' });
    expect((await approver.approve(call)).status).toBe('succeeded');
    expect(service.sent('act')[0].headers.authorization).toBe('Bearer next');
  });

  test("runs on its votes when its preview's rows come in another order", async () => {
    const call = await session.call('shuffled');
    expect(await approver.approve(call)).toMatchObject({ status: 'succeeded', digest: call.digest });
  });

  test('runs on its votes after an operator accepts the move, which covers earlier calls alone', async () => {
    const [first, second] = [await session.call('pay'), await (await stack.session()).call('pay')];
    await change({ URL: elsewhere.url });
    const accepted = await toolgate(['accept-target', first.id], { env: stack.processEnv });
    expect(accepted.stdout).toContain(`Accepted: ${service.url} -> ${elsewhere.url}`);
    expect(await stack.events(first.id)).toContain('target_accepted');
    expect([(await approver.approve(second)).status, urls('act', elsewhere)]).toEqual([
      'succeeded',
      ['/act/acme'],
    ]);

    await change({ URL: service.url });
    const later = await (await stack.session()).call('pay');
    await change({ URL: elsewhere.url });
    expect((await approver.approve(later)).status).toBe('pending_approval');
  });
});

describe('an undo', () => {
  /** The other table gets a row with the same id, which an undo that went astray would delete. */
  async function addBesideBystander() {
    const call = await session.call('add', { name: 'mine' });
    await admin.query(`insert into ${NEW}.items values ($1, 'bystander')`, [call.result.rows[0].id]);
    return call;
  }

  test('is not sent to a database that did not have the effect', async () => {
    const call = await addBesideBystander();
    await change({ SHOP: shopUrl(NEW) });
    const report = await stack.operator.rollback({ call: call.id });
    expect([report.failed, report.reasons[call.id]]).toEqual([
      [call.id],
      expect.stringMatching(/target has moved.*accept-target/),
    ]);
    expect([await names(OLD), await names(NEW)]).toEqual([['mine'], ['bystander']]);

    await change({ SHOP: shopUrl(OLD) });
    expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([call.id]);
    expect([await names(OLD), await names(NEW)]).toEqual([[], ['bystander']]);
  });

  test.each([
    ['', ''],
    [', also for a call from before targets were kept', 'update calls set targets = null where id = $1'],
  ])('goes to the recorded database when the manifest names another%s', async (_, forget) => {
    const call = await addBesideBystander();
    if (forget) await stack.sql(forget, [call.id]);
    await change({ NEXT: shopUrl(NEW) }, { 'toolgate.yaml': (text) => text.replace('{SHOP}', '{NEXT}') });
    expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([call.id]);
    expect([await names(OLD), await names(NEW)]).toEqual([[], ['bystander']]);
    expect(await stack.gate.policies.at((await stack.operator.get(call.id)).policy_version)).toBe(
      await stack.gate.policies.at((await stack.operator.get(call.id)).policy_version),
    );
  });

  test.each([
    [
      'its manifest needs a variable that is gone',
      () => ({ ACCOUNT: '' }),
      (text) => text.replaceAll('${ACCOUNT}', 'acme'),
      ['mine'],
    ],
    [
      'its database has a new address',
      () => ({ SHOP: `${shopUrl(OLD)}%20-c%20work_mem%3D5MB` }),
      (text) => text,
      [],
    ],
  ])("is not today's once the tool writes to another table, and %s", async (_, env, edit, left) => {
    const call = await addBesideBystander();
    await change(env(), { 'toolgate.yaml': (text) => edit(text).replaceAll(' items ', ` ${NEW}.items `) });
    if (env().SHOP) await stack.operator.acceptTarget(call.id);
    await stack.operator.rollback({ call: call.id });
    expect([await names(OLD), await names(NEW)]).toEqual([left, ['bystander']]);
  });

  test.each(ROLE_RECORDS)(
    "runs as the recorded role when the database's has changed%s",
    async (_, forget) => {
      await change({}, asRole(OLD));
      const call = await addBesideBystander();
      if (forget) await stack.sql(forget, [call.id]);
      await change({}, asRole(NEW));
      expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([call.id]);
      expect([await names(OLD), await names(NEW)]).toEqual([[], ['bystander']]);
    },
  );

  test("is today's, mended, though the call's manifest needs a variable that is gone", async () => {
    const call = await session.call('create_issue', { project: 'A' });
    const edit = (text) => text.replaceAll('${ACCOUNT}', 'acme').replace('/issues/', '/issues/v2/');
    await change({ ACCOUNT: '' }, { 'toolgate.yaml': edit });
    await stack.operator.rollback({ call: call.id });
    expect(urls('issues')).toEqual(['/issues/v2/A-17']);
  });

  test('after an edit of the manifest compiles the earlier one once, however many calls there are', async () => {
    for (const project of ['A', 'B', 'C']) await session.call('create_issue', { project });
    await change({}, { 'toolgate.yaml': (text) => text.replace('/leak', '/leak/v2') });
    const at = jest.spyOn(stack.gate.policies, 'at');
    await stack.operator.rollback({ session: session.id });
    const compiled = new Set(await Promise.all(at.mock.results.map(({ value }) => value)));
    at.mockRestore();
    expect([urls('issues'), compiled.size]).toEqual([['/issues/C-17', '/issues/B-17', '/issues/A-17'], 1]);
  });

  test('follows an accepted move of an address that is written in the manifest', async () => {
    const at = ({ url }) => ({ 'toolgate.yaml': (text) => text.replaceAll('${URL}', url) });
    await change({}, at(service));
    const call = await session.call('create_issue', { project: 'A' });
    await change({}, at(elsewhere));
    await stack.operator.acceptTarget(call.id);
    await stack.operator.rollback({ call: call.id });
    expect([urls('issues'), urls('issues', elsewhere)]).toEqual([[], ['/issues/A-17']]);
  });

  test('follows a move that an operator has accepted', async () => {
    const call = await approver.approve(await session.call('pay'));
    await change({ ACCOUNT: 'acme-renamed' });
    expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([]);
    expect((await stack.operator.acceptTarget(call.id, { dry_run: true })).accepted).toBe(false);
    expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([]);
    await stack.operator.acceptTarget(call.id);
    await stack.operator.rollback({ call: call.id });
    expect(urls('undo')).toEqual(['/undo/acme-renamed']);
  });

  test.each([
    ['PLATFORM', 'PLATFORM-17'],
    ['NORTHWIND', '[secret]-17'],
  ])('reads the result for %s as it came, whatever is masked in it', async (project, shown) => {
    const call = await session.call('create_issue', { project });
    await stack.operator.rollback({ call: call.id });
    expect([call.result.key, urls('issues')]).toEqual([shown, [`/issues/${project}-17`]]);
  });

  test('reads facts and the preview as they were just before the effect', async () => {
    tickets.set('/tickets/7', { priority: 'low' });
    const [first, second] = await Promise.all(
      ['overwrite', 'set_priority'].map((tool) => session.call(tool, { id: '7', priority: 'urgent' })),
    );
    await approver.approve(second);
    await stack.operator.rollback({ call: second.id });
    expect(tickets.get('/tickets/7')).toEqual({ priority: 'low', seen: 'low' });

    tickets.set('/tickets/7', { priority: 'changed while it waited' });
    await approver.approve(first);
    await stack.operator.rollback({ call: first.id });
    expect(tickets.get('/tickets/7')).toEqual({ priority: 'changed while it waited' });
  });

  test('that is a function reads the facts that it names', async () => {
    tickets.set('/tickets/8', { priority: 'low' });
    const call = await approver.approve(await session.call('fn', { id: '8' }));
    tickets.set('/tickets/8', { priority: 'high' });
    await stack.operator.rollback({ call: call.id }, { force: true });
    expect(service.sent('one').at(-1)).toMatchObject({
      url: '/one/undo',
      body: { ticket: { priority: 'low' } },
    });
  });

  test('whose fact cannot be had stops the effect', async () => {
    const call = await approver.approve(await session.call('overwrite', { id: 'down', priority: 'x' }));
    expect([call.status, service.requests.filter(({ method }) => method === 'PUT')]).toEqual(['failed', []]);
  });
});

describe('a secret from a file, or a minted one', () => {
  test('is masked wherever a fact or another tool echoes it', async () => {
    const denied = await session.call('echoed');
    const leaked = await session.call('leaky');
    const { a, b } = service.sent('mirror')[0].headers;
    expect([denied.status, a, leaked.result]).toEqual([
      'denied',
      readFileSync(join(stack.dir, 'key.txt'), 'utf8').trim(),
      { seen: [['[secret]', '[secret]']] },
    ]);
    const stored = JSON.stringify([
      await stack.sql('select * from calls'),
      await stack.sql('select * from audit'),
      await stack.sql('select * from sources'),
      stack.logs,
    ]);
    expect(stored).toContain('"mirror":{"a":"[secret]","b":"[secret]"}');
    expect([stored.includes(a), stored.includes(b)]).toEqual([false, false]);
  });

  test('is minted again after a 401, once', async () => {
    expect((await session.call('picky')).status).toBe('succeeded');
    expect((await session.call('picky')).status).toBe('failed');
    const keys = service.sent('picky').map(({ headers }) => headers.key);
    expect([keys.length, keys[1] === keys[2], new Set(keys).size]).toEqual([4, true, 3]);
  });
});

test('a process follows a manifest that moved while it was starting', async () => {
  const at = (site) =>
    `{ version: 1, tools: [{ name: pay, run: { http: { url: 'http://127.0.0.1/${site}' } } }] }`;
  const file = join(project({ 'toolgate.yaml': at('old') }), 'toolgate.yaml');
  const seen = [];
  const check = async ({ manifest }) => {
    await sleep(50);
    if (seen.push(manifest.tools[0].run.http.url) === 1) writeFileSync(file, at('new'));
  };
  const policies = await Policies.open({ file, store: stack.gate.store, log: stack.gate.log, check });
  await eventually(() => policies.current.manifest.tools[0].run.http.url.endsWith('/new')).finally(() =>
    policies.close(),
  );
  expect(seen).toEqual(['http://127.0.0.1/old', 'http://127.0.0.1/new']);
});
