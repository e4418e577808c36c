import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
module: ./tools.js
roles: { agent: ['*'] }
defaults: { max_pending_approvals: 3 }
budgets:
  pool: { limit: 300, per: global }
  money: { limit: 100, per: principal, window: 1d }
  soft: { limit: 10, per: session, on_exceed: require_approval }
  tokens: [{ limit: 1000, per: agent }, { limit: 600, per: session }]
secrets:
  from_env: { env: PLANTED }
  from_file: { file: ./key.txt }
facts:
  echo:
    secrets: [from_file, minted]
    http: { url: '\${URL}/leak', method: POST, body: "{'fact': true}", headers: { x-keys: '{secrets.from_file} {secrets.minted}' } }
tools:
  - &act { name: act, input_schema: { type: object }, run: { http: { url: '\${URL}/act' } }, undo: { http: { url: '\${URL}/act' } } }
  - { <<: *act, name: limited, rate_limit: 30/h/global }
  - { <<: *act, name: pooled, cost: { pool: 10 } }
  - { <<: *act, name: sliding, rate_limit: 2/5s/session, constraints: ['!has(args.bad)'] }
  - { <<: *act, name: refund, cost: { money: args.cents }, requires_approval_above: { cents: 40 } }
  - { <<: *act, name: softly, cost: { soft: 6 } }
  - { <<: *act, name: think, cost: { tokens: 1 } }
  - { <<: *act, name: gated, requires_approval: true }
  - { <<: *act, name: wipe, side_effect: destructive, approval: { when: 'false' } }
  - name: leaky
    input_schema: { type: object }
    secrets: [from_env, from_file, minted]
    run:
      http:
        url: '\${URL}/leak'
        headers: { x-keys: '{secrets.from_env} {secrets.from_file} {secrets.minted}', authorization: '\${API_TOKEN}' }
  - { <<: *act, name: informed, constraints: ['size(echo.message) > 0'] }
  - name: shell
    side_effect: read
    arguments: { text: { type: string } }
    secrets: [from_env]
    run: { command: { argv: [sh, -c, 'echo "$0 $KEY $DATABASE_URL"', '{args.text}'], env: { KEY: '{secrets.from_env}' } } }
  - { name: count, side_effect: read, run: { command: { argv: [echo, '12345678901234567890'], output: json } } }
  - { name: spin, side_effect: read, timeout: 1s, run: { command: { argv: [sleep, '60'] } } }
`;

const MODULE = `
import { defineSecret, defineTool, z } from 'toolgate';
import { readFileSync } from 'node:fs';
const post = (path, body) => fetch(process.env.URL + path, { method: 'POST', body: JSON.stringify(body) }).then((answer) => answer.json());
export const minted = defineSecret({ name: 'minted', mint: ({ id }) => post('/mint', { id }), revoke: (value) => post('/revoke', { value }) });
export const isolated = defineTool({
  name: 'isolated',
  side_effect: 'read',
  sandbox: true,
  arguments: z.object({}),
  run() {
    const read = (path) => { try { return readFileSync(path, 'utf8'); } catch { return ''; } };
    return { database: process.env.DATABASE_URL ?? '', key: read('key.txt') };
  },
});`;

const planted = () => `pl4nted${randomBytes(12).toString('hex')}`;
const SECRETS = { env: planted(), file: planted(), header: planted() };
const INTERNALS =
  'at query (/srv/app/db.js:10:5)\nselect * from cards; postgres://app:hunter2hunter2@db.internal/prod';

let stack: Stack, service, session;
let principals = 0;
const tally = (calls) =>
  calls.reduce(
    (counts, { status, error }) => ({
      ...counts,
      [error?.code ?? status]: (counts[error?.code ?? status] ?? 0) + 1,
    }),
    {},
  );
const notices = async (kind) =>
  (await stack.sql('select 1 from notices where session_id = $1 and kind = $2', [session.id, kind])).length;

beforeAll(async () => {
  service = await startService({
    act: ({ body }, response) => ((response.statusCode = body.status ?? 200), {}),
    mint: (request) => (request.minted = { value: planted() }),
    revoke: () => ({}),
    leak({ body, headers }, response) {
      const echo = `${headers['x-keys']} ${headers.authorization} ${Buffer.from(headers['x-keys']).toString('base64')}`;
      response.statusCode = body.status ?? 200;
      return { message: `${echo} ${body.status ? INTERNALS : ''}` };
    },
  });
  const env = { URL: service.url, PLANTED: SECRETS.env, API_TOKEN: SECRETS.header };
  stack = await startStack(MANIFEST, {
    env,
    worker: false,
    files: { 'tools.js': MODULE, 'key.txt': `${SECRETS.file}\n` },
  });
  await Promise.all([stack.spawnWorker(), stack.spawnWorker()]);
});
beforeEach(async () => (session = await stack.session({ principal: { id: `p${++principals}` } })));
afterAll(() => Promise.all([stack?.stop(), service?.stop()]));

describe('200 concurrent calls over two workers', () => {
  test.each([
    ['limited', 'rate_limited'],
    ['pooled', 'budget_exceeded'],
  ])(
    'to %s run exactly 30',
    async (tool, code) => {
      const before = stack.logs.length;
      const calls = await Promise.all(Array.from({ length: 200 }, () => session.call(tool, { tool })));
      expect(tally(calls)).toEqual({ succeeded: 30, [code]: 170 });
      expect(service.requests.filter(({ body }) => body?.tool === tool)).toHaveLength(30);
      expect(
        new Set(
          stack.logs
            .slice(before)
            .join('')
            .match(/(?<="pid":)\d+(?=[^\n]*"msg":"denied")/g),
        ).size,
      ).toBe(2);
    },
    180_000,
  );
});

describe('a rate limit', () => {
  test('says when to retry and then slides; denials and replays use none of it', async () => {
    await session.call('sliding', { bad: true });
    const replays = await Promise.all(
      [1, 2, 3].map(() => session.call('sliding', {}, { idempotencyKey: 'k' })),
    );
    expect(tally(replays)).toEqual({ succeeded: 3 });
    const child = await session.delegate();
    const burst = await Promise.all([1, 2, 3].map((n) => child.call('sliding', { n })));
    const { error } = burst.find(({ status }) => status === 'denied');
    expect(tally(burst).succeeded).toBeGreaterThanOrEqual(1);
    expect(error).toMatchObject({
      code: 'rate_limited',
      message: expect.stringMatching(/Try again in [1-5] s/),
    });
    await new Promise((resolve) => setTimeout(resolve, error.details.retry_after_seconds * 1000));
    expect((await session.call('sliding', {})).status).toBe('succeeded');
  });
});

describe('a budget', () => {
  const refund = (cents, more = {}, caller = session) => caller.call('refund', { cents, ...more });

  test('stops many refunds that are each under the threshold, across sessions, and warns first', async () => {
    const other = await stack.session({ principal: { id: `p${principals}` } });
    const calls = [
      await refund(39.9),
      await refund(30.1, {}, other),
      await refund(30),
      await refund(0.01, {}, await other.delegate()),
    ];
    expect(calls.map((call) => call.error?.code ?? call.warnings)).toEqual([
      undefined,
      undefined,
      [expect.stringContaining('100 of 100')],
      'budget_exceeded',
    ]);
    expect(await notices('budget_low')).toBe(1);
    expect((await refund(-50)).error.code).toBe('policy_error');
  });

  test('is reserved while a call waits, and released when nothing ran or it was undone', async () => {
    const approver = await stack.approver();
    const waiting = await refund(100);
    expect((await refund(1)).error.code).toBe('budget_exceeded');
    expect((await refund(100)).id).toBe(waiting.id);
    await approver.reject(waiting);
    expect((await refund(40, { status: 422 })).status).toBe('failed');
    await session.call('refund', { cents: 40 }, { dryRun: true });
    const edited = await approver.approve(await refund(99), { args: { cents: 70 } });
    expect((await refund(30, { status: 500 })).status).toBe('in_doubt');
    expect((await refund(2)).error.code).toBe('budget_exceeded');
    await stack.operator.rollback({ call: edited.id });
    expect([(await refund(40)).status, (await refund(30)).status, (await refund(3)).status]).toEqual([
      'succeeded',
      'succeeded',
      'denied',
    ]);
  });

  test('can ask for approval at its ceiling', async () => {
    expect((await session.call('softly', {})).status).toBe('succeeded');
    const over = await session.call('softly', {});
    expect(over.approval.reasons).toMatchObject([{ rule: 'budgets.soft' }]);
    expect((await (await stack.approver()).approve(over)).status).toBe('succeeded');
  });

  test('counts usage from outside once, and a new agent name opens no new allowance', async () => {
    const [first, second] = await Promise.all([1, 2].map(() => stack.session({ agent: 'thinker' })));
    const report = (to, amount) =>
      stack.admin.reportUsage(to.id, { budget: 'tokens', amount, idempotency_key: 'r1' });
    expect([(await report(first, 500)).exhausted, (await report(first, 500)).exhausted]).toEqual([
      false,
      false,
    ]);
    expect((await report(second, 500)).exhausted).toBe(true);
    expect((await (await first.delegate({ agent: 'fresh' })).call('think', {})).error.code).toBe(
      'budget_exceeded',
    );
    expect((await session.call('think', {})).status).toBe('succeeded');
  });
});

test('a session has a limit on pending approvals', async () => {
  const calls = await Promise.all([1, 2, 3, 4, 5].map((n) => session.call('gated', { n })));
  expect(tally(calls)).toEqual({ pending_approval: 3, approval_unavailable: 2 });
});

describe('the loop breaker', () => {
  test('suspends a tool for one session after the same failure five times, until an operator lifts it', async () => {
    const fail = async (times) => {
      for (let n = 0; n < times; n++)
        expect((await session.call('act', { status: 422 })).status).toBe('failed');
    };
    await fail(4);
    await session.call('act', {});
    await fail(5);
    expect((await session.call('act', {})).error).toMatchObject({
      code: 'tool_disabled',
      message: expect.stringContaining('5 times'),
    });
    expect([(await (await stack.session()).call('act', {})).status, await notices('loop_broken')]).toEqual([
      'succeeded',
      1,
    ]);
    await stack.operator.enable({ session: session.id });
    expect((await session.call('act', {})).status).toBe('succeeded');
  });

  test('trips on a run of failing destructive calls, however they differ', async () => {
    for (const n of [1, 2, 3]) await session.call('wipe', { n, status: 404 });
    expect((await session.call('wipe', {})).error.code).toBe('tool_disabled');
  });
});

describe('secrets', () => {
  test('reach the tool and nothing else, and an operator finds the details of an error by its id', async () => {
    const calls = [
      await session.call('leaky', {}),
      await session.call('leaky', { status: 400 }),
      await session.call('leaky', { status: 500 }),
    ];
    const informed = await session.call('informed', {});
    const minted = service
      .sent('mint')
      .filter(({ body }) => body.id === session.id)
      .map((request) => request.minted.value);
    expect(minted).toHaveLength(1);
    expect(service.sent('leak', calls[0])[0].headers['x-keys']).toBe(
      `${SECRETS.env} ${SECRETS.file} ${minted[0]}`,
    );
    expect(calls[0].result.message).toContain('[secret]');

    const histories = await Promise.all(
      calls.map(({ id }) =>
        stack.temporal.workflow
          .getHandle(id)
          .result()
          .then(() => stack.historyText(id)),
      ),
    );
    const tables = await Promise.all(
      ['audit', 'calls', 'sources', 'notices', 'minted_secrets', 'manifests'].map((table) =>
        stack.sql(`select * from ${table}`),
      ),
    );
    const { records } = await stack.operator.request('listRecords', { after: calls[2].id });
    const { yaml, steps } = await stack.operator.request('captureSession', { id: session.id });
    const everywhere = JSON.stringify([calls, histories, tables, stack.logs, records, yaml]);
    for (const secret of [...Object.values(SECRETS), ...minted]) expect(everywhere).not.toContain(secret);
    // The fact's echo is in its record, and a scenario has both that and the tool's.
    expect([records.find(({ id }) => id === informed.id).facts.echo.message, steps]).toEqual([
      expect.stringMatching(/^\[secret] \[secret] /),
      4,
    ]);
    expect(yaml.match(/message: \W*\[secret] \[secret] /g)).toHaveLength(2);
    expect(JSON.stringify([calls, histories, tables[0], stack.logs])).not.toMatch(
      /db\.js|from cards|hunter2/,
    );
    for (const { error } of calls.slice(1))
      expect((await stack.operator.get(error.details.error_id)).fault).toContain('select * from cards');

    await session.end();
    await eventually(() => service.sent('revoke').some(({ body }) => body.value === minted[0]));
  });

  test('are read at each use, and a missing one runs nothing', async () => {
    writeFileSync(join(stack.dir, 'key.txt'), '');
    const call = await session.call('leaky', {});
    writeFileSync(join(stack.dir, 'key.txt'), SECRETS.file);
    expect([call.status, service.sent('leak', call).length]).toEqual(['failed', 0]);
  });
});

describe('a sandboxed tool', () => {
  test('gets its argument as one word and its secrets alone, and the worker outlives its deadline', async () => {
    expect((await session.call('spin')).error.code).toBe('timeout');
    expect((await session.call('shell', { text: "O'Brien & Sons; $(id)" })).result.stdout).toBe(
      "O'Brien & Sons; $(id) [secret] \n",
    );
    expect((await session.call('shell', { text: '--help' })).status).toBe('failed');
  });

  test('that prints JSON has no number rounded', async () => {
    expect((await session.call('count')).result).toBe('12345678901234567890');
  });

  test("in TypeScript sees neither the worker's environment nor its secret files", async () => {
    expect((await session.call('isolated')).result).toEqual({ database: '', key: '' });
  });
});
