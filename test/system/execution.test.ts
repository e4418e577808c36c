import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import pg from 'pg';
import { defineFact, defineTool, ToolError, z } from '../../src/index.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
loop_breaker: false
databases:
  default: { url: '\${SHOP}', role: '\${ROLE}' }
  distant: { url: '\${DISTANT_SHOP}' }
facts:
  down: { http: { url: '\${URL}/act/500' } }
  item: { sql: { query: 'select * from items where id = $1', params: [args.id] } }
  sibling: { sql: { query: 'select * from items where id = $1', params: [item.id + 1] } }
  whoami: { http: { url: '\${URL}/mirror/{agent}', headers: { x-key: '\${MIRROR_KEY}' } } }
  several: { sql: { query: 'select * from items' } }
tools:
  - &act
    name: act
    input_schema: { type: object }
    timeout: 3s
    run: { http: { url: '\${URL}/act' } }
    undo: { http: { url: '\${URL}/undo' } }
  - { <<: *act, name: repeatable, idempotent: true }
  - { <<: *act, name: reconciled, reconcile: { http: { url: '\${URL}/reconcile' } } }
  - { <<: *act, name: shaped, timeout: 20s, output_schema: { type: object, required: [receipt] } }
  - { <<: *act, name: large, timeout: 20s }
  - { <<: *act, name: closed, run: { http: { url: '\${CLOSED}/act' } } }
  - { <<: *act, name: needs_fact, authorization: down.ok }
  - { <<: *act, name: needs_one, authorization: several.id > 0 }
  - { <<: *act, name: needs_chain, authorization: 'sibling != null && sibling.price > item.price && flag.on' }
  - { <<: *act, name: by_agent, authorization: "whoami.url == '/mirror/treasurer'" }
  - { <<: *act, name: not_ours, authorization: "whoami.key != '\${MIRROR_KEY}'" }
  - { name: get_effect, run: { http: { method: GET, url: '\${URL}/hop?/nowhere' } } }
  - name: stamp
    arguments: { tags: { type: array } }
    run: { sql: { query: 'select $1::jsonb as tags, $2::text[] as names, now()::timestamptz(0) as at', params: [tags, tags] } }
  - { name: final, input_schema: { type: object }, run: { http: { url: '\${URL}/act' } } }
  - { name: look, side_effect: read, timeout: 3s, input_schema: { type: object }, run: { http: { url: '\${URL}/act' } } }
  - { name: one_at_a_time, side_effect: read, concurrency: 1, input_schema: { type: object }, run: { http: { url: '\${URL}/gate' } } }
  - name: fetch
    side_effect: read
    arguments: { url: { type: string } }
    guards: { url: { hosts: ['\${HOST}'] } }
    run: { http: { method: GET, url: '{args.url}' } }
  - name: find
    side_effect: read
    arguments: { name: { type: string } }
    run: { sql: { query: 'select * from items where name like $1 order by id', params: [name], max_rows: 2 } }
  - { name: sneaky, side_effect: read, run: { sql: { query: 'delete from items returning id' } } }
  - { name: stacked, run: { sql: { query: 'select 1; delete from items' } } }
  - { name: forbidden, side_effect: read, run: { sql: { query: 'select * from private' } } }
  - { name: slow, timeout: 2s, preview: false, run: { sql: { query: 'select pg_sleep(30)' } } }
  - { name: too_wide, run: { sql: { query: 'update items set price = 0', max_rows: 2 } } }
  - &add
    name: add
    arguments: { name: { type: string } }
    run: { sql: { query: 'insert into log (name) values ($1) returning id, name, at', params: [name] } }
    undo: { sql: { query: 'delete from log where id = $1', params: ['result.rows[0].id'] } }
  - { <<: *add, name: add_gated, requires_approval: true }
  - name: enter
    arguments: { name: { type: string } }
    timeout: 2s
    preview: false
    run:
      sql:
        database: distant
        query: insert into log (name) select $1 from door where nextval('knocks') / open > 0
        params: [name]
`;

const definitions = [
  defineFact({ name: 'flag', lookup: () => ({ on: true }) }),
  defineTool({
    name: 'fn',
    side_effect: 'write',
    timeout: '2s',
    arguments: z.object({ how: z.string() }),
    run({ how }) {
      if (how === 'refuse') throw new ToolError('The order is already closed.');
      if (how === 'crash') throw new Error('boom');
      return how === 'hang' ? new Promise(() => undefined) : { at: new Date(0), id: 2n ** 64n };
    },
  }),
];

let stack: Stack, service, elsewhere, shop, session, env;
let gate = Promise.resolve();

/** A network in front of Postgres that can hold up one transaction's `begin` until `release` is called. */
const network = { holdNext: false, release: undefined as () => Promise<unknown> };
const relay = createServer((client) => {
  const { hostname, port } = new URL(process.env.TEST_DATABASE_URL);
  const server = connect(Number(port), hostname);
  server.on('error', () => client.destroy()).pipe(client);
  client.on('error', () => undefined).on('close', () => server.end());
  client.on('data', (chunk) => {
    if (!network.holdNext || !chunk.includes('begin')) return void server.write(chunk);
    network.holdNext = false;
    network.release = () =>
      new Promise((ended) => {
        if (server.destroyed) return ended(undefined);
        server.on('close', ended).on('data', (answer) => answer.includes('COMMIT') && ended(undefined));
        server.write(chunk);
      });
  });
});

beforeAll(async () => {
  const name = `shop_${process.pid}`;
  shop = new pg.Client(process.env.TEST_DATABASE_URL);
  await shop.connect();
  await shop.query(`
    create schema ${name}; set search_path = ${name}; create role ${name};
    create table items (id int primary key, name text, price numeric, big bigint, at timestamptz);
    insert into items select n, 'item ' || n, n + 0.5, 9007199254740993, '2026-01-01 00:00:00.123456+00' from generate_series(1, 3) n;
    create table log (id serial, name text, at timestamptz default clock_timestamp());
    create table private (secret text);
    create table door as select 0 as open; create sequence knocks;
    grant usage on schema ${name} to ${name}; grant all on items, log, log_id_seq to ${name};`);

  const closed = await startService({});
  await closed.stop();
  elsewhere = await startService({ page: () => ({}) });
  service = await startService({
    act({ url, body = {}, headers }, response) {
      const attempt = service.sent('act', { id: headers['idempotency-key'] ?? '' }).length;
      const how =
        (body.script ?? [body.how ?? url.split('/')[2]])[attempt - 1] ?? body.how ?? url.split('/')[2];
      if (how === 'hang') return;
      if (how === 'drop') return void response.destroy();
      if (Number(how)) return void response.writeHead(Number(how)).end('{"message":"Not today."}');
      return body.bytes ? { receipt: 'r', text: 'x'.repeat(body.bytes) } : { echo: body };
    },
    undo({ body, headers }, response) {
      // Like a real service, it undoes only what it did, given the receipt that it gave.
      const [effect] = service.sent('act', { id: headers['idempotency-key'].replace(/:undo$/, '') });
      const answered = effect && !effect.body.how && !effect.body.bytes;
      if (!effect || !isDeepStrictEqual(effect.body, body.args)) return void response.writeHead(404).end();
      if (answered && !isDeepStrictEqual(body.result, { echo: effect.body }))
        return void response.writeHead(400).end();
      if (body.args.undo === 'hang') return;
      return body.args.undo && service.refuseUndo ? void response.writeHead(422).end() : {};
    },
    reconcile: ({ body }) => ({ outcome: body.args.finding, result: { receipt: body.key } }),
    gate: () => gate.then(() => ({})),
    hop: ({ url }, response) =>
      void response.writeHead(302, { location: decodeURIComponent(url.split('?')[1]) }).end(),
    page: () => ({ ok: true }),
    mirror: ({ url, headers }) => ({ url, key: headers['x-key'] }),
  });
  const SHOP = `${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${name}`;
  env = {
    URL: service.url,
    HOST: new URL(service.url).host,
    CLOSED: closed.url,
    SHOP,
    ROLE: name,
    MIRROR_KEY: 'k-123456789',
  };
  await once(relay.listen(0, '127.0.0.1').unref(), 'listening');
  env.DISTANT_SHOP = Object.assign(new URL(SHOP), { port: relay.address().port }).href;
  stack = await startStack(MANIFEST, { env, definitions });
});
beforeEach(async () => (session = await stack.session()));
afterAll(() => Promise.all([stack?.stop(), service?.stop(), elsewhere?.stop(), shop?.end()]));

const logged = async (name) => (await shop.query('select id from log where name = $1', [name])).rowCount;

describe('an effect', () => {
  test.each([
    ['hang', 'in_doubt'],
    ['drop', 'in_doubt'],
    ['500', 'in_doubt'],
    ['422', 'failed'],
  ])('that ends in %s is %s, and is not sent again', async (how, status) => {
    const call = await session.call('act', { how }, { idempotencyKey: 'k' });
    expect(call.status).toBe(status);
    expect(await session.call('act', { how }, { idempotencyKey: 'k' })).toEqual(call);
    expect(service.sent('act', call)).toHaveLength(1);
  });

  test('that is a GET and answers with a redirect may have happened', async () => {
    expect((await session.call('get_effect')).status).toBe('in_doubt');
  });

  test('that never left is a failure, not a doubt', async () => {
    expect(await session.call('closed', {})).toMatchObject({
      status: 'failed',
      error: { code: 'unavailable' },
    });
  });

  test('that is idempotent is sent again with the same key, and a later refusal does not clear the doubt', async () => {
    const call = await session.call('repeatable', { script: ['drop', '503'] });
    expect([call.status, service.sent('act', call).length]).toEqual(['succeeded', 3]);
    expect((await session.call('repeatable', { script: ['drop', '409', '409'] })).status).toBe('in_doubt');
  });

  test.each([
    ['succeeded', 'succeeded'],
    ['failed', 'failed'],
    ['maybe', 'in_doubt'],
  ])('whose reconcile hook says %s is %s', async (finding, status) => {
    const call = await session.call('reconciled', { how: 'drop', finding });
    expect([call.status, call.result?.receipt, service.sent('act', call).length]).toEqual([
      status,
      status === 'succeeded' ? call.id : undefined,
      1,
    ]);
  });

  test('in doubt is not undone blindly; once settled, it can be', async () => {
    const call = await session.call('act', { how: 'drop' });
    expect(await stack.operator.rollback({ session: session.id })).toMatchObject({
      undone: [],
      not_undoable: [call.id],
    });
    expect(
      (await stack.operator.settle(call.id, { outcome: 'succeeded', result: { receipt: 7 } })).status,
    ).toBe('succeeded');
    await expect(stack.operator.settle(call.id, { outcome: 'failed' })).rejects.toMatchObject({
      status: 409,
    });
    expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([call.id]);
    expect(service.sent('undo', call).map(({ body }) => body.result)).toEqual([{ receipt: 7 }]);
  });

  test.each([
    ['3 MB', 'large', { bytes: 3_000_000 }, 3_000_000],
    ['more than the limit', 'large', { bytes: 17_000_000 }, undefined],
    ['something off its schema', 'shaped', {}, undefined],
  ])('that returns %s counts as executed, once, and can be undone', async (_, tool, args, length) => {
    const call = await session.call(tool, args);
    expect([call.status, call.result?.text.length, call.error?.code]).toEqual([
      'succeeded',
      length,
      length ? undefined : 'invalid_result',
    ]);
    expect((await stack.historyText(call.id)).length).toBeLessThan(20_000);
    expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([call.id]);
    expect([service.sent('act', call).length, service.sent('undo', call).length]).toEqual([1, 1]);
  });

  test('keeps text that jsonb cannot hold, exactly', async () => {
    const args = { 'k\u0000': 'a\u0000b\ud800c\\u0000' };
    const call = await session.call('act', args, { reason: '\u0000', idempotencyKey: '\u0000\udc00' });
    expect(await session.get(call.id)).toMatchObject({ status: 'succeeded', args, result: { echo: args } });
    expect((await session.call('no\u0000such\ud800', args)).error.code).toBe('unknown_tool');
  });
});

describe('a function', () => {
  test.each([
    ['work', { status: 'succeeded', result: { at: '1970-01-01T00:00:00.000Z', id: '18446744073709551616' } }],
    ['refuse', { status: 'failed', error: { message: 'The tool said: The order is already closed.' } }],
    ['crash', { status: 'in_doubt' }],
    ['hang', { status: 'in_doubt', error: { details: { cause: 'timeout' } } }],
  ])('that is told to %s', async (how, expected) =>
    expect(await session.call(definitions[1], { how })).toMatchObject(expected),
  );
});

describe('a read', () => {
  test('has a deadline', async () => {
    expect(await session.call('look', { how: 'hang' })).toMatchObject({
      status: 'failed',
      error: { code: 'timeout' },
    });
  });

  test('follows a redirect only to an allowed host', async () => {
    const via = (target) =>
      session.call('fetch', { url: `${service.url}/hop?${encodeURIComponent(`${target.url}/page`)}` });
    expect((await via(service)).result).toEqual({ ok: true });
    expect((await via(elsewhere)).status).toBe('failed');
    expect((await session.call('fetch', { url: `${elsewhere.url}/page` })).status).toBe('denied');
    expect(elsewhere.requests).toEqual([]);
  });

  test('of a slow tool keeps to its cap and holds up no other', async () => {
    let open;
    gate = new Promise((resolve) => (open = resolve));
    const slow = Promise.all(Array.from({ length: 12 }, (_, n) => session.call('one_at_a_time', { n })));
    await eventually(() => service.sent('gate').length > 0);
    expect((await session.call('look', {})).status).toBe('succeeded');
    expect(service.sent('gate')).toHaveLength(1);
    open();
    expect((await slow).map(({ status }) => status)).toEqual(Array(12).fill('succeeded'));
  });
});

describe('facts', () => {
  test.each(['needs_fact', 'needs_one'])(
    '%s: one that is down or ambiguous denies the call',
    async (tool) => {
      const call = await session.call(tool, {});
      expect([call.error.code, service.sent('act', call).length]).toEqual(['policy_error', 0]);
      expect((await stack.operator.get(call.id)).fault).toMatch(/HTTP 500|several rows/);
    },
  );

  test('are looked up under the name that the issuer gave, not one that a child took', async () => {
    const [reader, treasurer] = await Promise.all(
      ['reader', 'treasurer'].map((agent) => stack.session({ agent })),
    );
    const callers = [treasurer, await reader.delegate({ agent: 'treasurer' })];
    expect(
      await Promise.all(callers.map(async (caller) => (await caller.call('by_agent', {})).status)),
    ).toEqual(['succeeded', 'denied']);
  });

  test('reach rules unmasked, and are stored with their secrets masked', async () => {
    const call = await (await stack.session({ agent: 'reader' })).call('not_ours', {});
    expect(call.error.code).toBe('not_authorized');
    expect(JSON.stringify(await stack.sql('select * from calls where id = $1', [call.id]))).not.toContain(
      env.MIRROR_KEY,
    );
  });

  test('can come from SQL and functions and read each other; not found is null', async () => {
    const calls = await Promise.all(
      [{ id: 1 }, { id: 3 }, { id: 9 }, {}].map((args) => session.call('needs_chain', args)),
    );
    expect(calls.map((call) => call.error?.code)).toEqual([
      undefined,
      'not_authorized',
      'not_authorized',
      'not_authorized',
    ]);
  });
});

describe('SQL', () => {
  test('binds values, caps rows and changes no value', async () => {
    expect((await session.call('find', { name: "'; delete from items; --" })).result).toEqual({ rows: [] });
    const { result } = await session.call('find', { name: '%' });
    expect(result).toMatchObject({
      truncated: true,
      rows: [{ id: 1, price: 1.5, big: '9007199254740993', at: '2026-01-01T00:00:00.123456Z' }, { id: 2 }],
    });
  });

  test.each([
    ['sneaky', 'tool_error', /read-only/],
    ['stacked', 'tool_error', /multiple commands/],
    ['forbidden', 'tool_error', /permission denied/],
    ['slow', 'timeout', /limit of 2 s/],
    ['too_wide', 'resource_limit', /limit of 2 rows/],
  ])('%s fails for certain and changes nothing', async (tool, code, fault) => {
    const call = await session.call(tool);
    expect(await stack.operator.get(call.id)).toMatchObject({
      status: 'failed',
      error: { code },
      fault: expect.stringMatching(fault),
    });
    expect((await shop.query('select sum(price) from items')).rows).toEqual([{ sum: '7.5' }]);
  });

  test.each([[[]], [['a']]])(
    'binds %j as JSON or as an array, whichever is expected, and masks a coarse clock',
    async (tags) => {
      expect((await session.call('stamp', { tags })).preview.rows).toEqual([
        { tags, names: tags, at: '(set when it runs)' },
      ]);
    },
  );

  test('previews a write for free, and an approval holds although ids and times differ on each run', async () => {
    const call = await session.call('add_gated', { name: 'gated' });
    expect(call.preview).toEqual({
      affected: 1,
      rows: [{ id: '(set when it runs)', name: 'gated', at: '(set when it runs)' }],
    });
    expect(await logged('gated')).toBe(0);
    expect((await (await stack.approver()).approve(call)).status).toBe('succeeded');
    expect(await logged('gated')).toBe(1);
    await stack.operator.rollback({ session: session.id });
    expect(await logged('gated')).toBe(0);
  });

  test('a write that always times out ends, also when it is sent again after a crash', async () => {
    const call = await session.call('slow');
    await stack.temporal.workflow.getHandle(call.id).result();
    await stack.sql(
      `update calls set state = 'executing', due_at = now(), lease_until = now() where id = $1`,
      [call.id],
    );
    stack.gate.store.bus.announce('sweep');
    expect((await session.wait(call.id)).status).toBe('failed');
  });

  test('a write whose outcome was never recorded is found again, not made again', async () => {
    const call = await session.call('add', { name: 'once' });
    await stack.temporal.workflow.getHandle(call.id).result();
    // The ledger as a worker leaves it that dies just after the tool's commit.
    await stack.sql(
      `update calls set state = 'executing', result = null, due_at = now(), lease_until = now() where id = $1`,
      [call.id],
    );
    stack.gate.store.bus.announce('sweep');
    expect((await session.wait(call.id)).result).toEqual(call.result);
    expect(await logged('once')).toBe(1);
  });

  test('a write that was delayed past its deadline does not commit after the call has failed', async () => {
    await shop.query('update door set open = 0');
    network.holdNext = true;
    expect((await session.call('enter', { name: 'late' })).status).toBe('failed');
    await shop.query('update door set open = 1');
    await network.release();
    expect(await logged('late')).toBe(0);
  });

  test('a write has not failed while an earlier attempt can still commit', async () => {
    await shop.query('update door set open = 0');
    const call = await session.call('enter', { name: 'overlap' });
    await stack.temporal.workflow.getHandle(call.id).result();
    // A worker that has lost touch with Temporal is in the middle of its transaction.
    await shop.query('begin');
    await shop.query(`insert into toolgate_effects (key, result) values ($1, '{"affected":1}')`, [call.id]);
    await stack.sql(
      `update calls set state = 'executing', error = null, due_at = now(), lease_until = now() + interval '1 minute' where id = $1`,
      [call.id],
    );
    stack.gate.store.bus.announce('sweep');
    const blocked = `select 1 from pg_stat_activity where wait_event = 'transactionid' and query like '%toolgate_effects%'`;
    await eventually(async () => (await stack.sql(blocked)).length > 0);
    await shop.query('commit');
    expect(await session.wait(call.id)).toMatchObject({ status: 'succeeded', result: { affected: 1 } });
  });
});

describe('rollback', () => {
  test('undoes a session and its children newest first, once each, and reports the rest', async () => {
    const child = await session.delegate();
    const first = await session.call('act', { n: 1 });
    const stuck = await child.call('act', { undo: 'refuse' });
    const final = await session.call('final', {});
    const last = await child.call('act', { n: 2 });
    const waiting = await session.call('add_gated', { name: 'never' });
    await session.call('look', {});
    const bystander = await (await stack.session()).call('act', {});
    service.refuseUndo = true;

    const { steps } = await stack.operator.planRollback({ session: session.id });
    expect(steps.map(({ call, undo }) => [call, Boolean(undo)])).toEqual([
      [last.id, true],
      [final.id, false],
      [stuck.id, true],
      [first.id, true],
    ]);
    const before = service.sent('undo').length;
    expect(await stack.operator.rollback({ session: session.id })).toMatchObject({
      undone: [last.id, first.id],
      failed: [stuck.id],
      not_undoable: [final.id],
    });
    expect(
      service
        .sent('undo')
        .slice(before)
        .map(({ body }) => body),
    ).toEqual([last, stuck, first].map(({ args, result }) => ({ args, result })));
    expect([(await session.get(first.id)).status, (await session.get(waiting.id)).status]).toEqual([
      'rolled_back',
      'cancelled',
    ]);

    service.refuseUndo = false;
    await Promise.all([1, 2, 3].map(() => stack.operator.rollback({ session: session.id })));
    expect([first, last, stuck, bystander].map((call) => service.sent('undo', call).length)).toEqual([
      1, 1, 2, 0,
    ]);
  });

  test('does not repeat an undo whose outcome is unknown', async () => {
    const call = await session.call('act', { undo: 'hang' });
    for (const round of [1, 2])
      expect([round, (await stack.operator.rollback({ call: call.id })).failed]).toEqual([round, [call.id]]);
    expect(service.sent('undo', call)).toHaveLength(1);
    expect((await stack.operator.settle(call.id, { outcome: 'succeeded' })).status).toBe('rolled_back');
  });
});
