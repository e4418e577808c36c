import { seedCalls } from '../../bench/seed.js';
import { toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
tools:
  - &look
    name: look
    side_effect: read
    arguments:
      id: { type: string }
      tags: { type: array, items: { type: string }, optional: true }
      currency: { type: string, default: EUR }
    authorization: id != 'secret'
    run: { http: { url: '\${URL}/ok' } }
  - { <<: *look, name: web, result_policy: [{ action: untrusted }] }
  - { <<: *look, name: counted }
  - { <<: *look, name: switched }
  - { <<: *look, name: shaky, side_effect: write, run: { http: { url: '\${URL}/broken' } } }
  - &pay
    name: pay
    side_effect: write
    arguments: { id: { type: string }, cents: { type: integer } }
    requires_approval_above: { cents: 100 }
    run: { http: { url: '\${URL}/ok' } }
    undo: { http: { url: '\${URL}/refused' } }
  - { <<: *pay, name: stamped }
  - { <<: *pay, name: debated, approval: { quorum: 2 } }
`;

let stack: Stack, service, operator, approver;

async function all(items) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}
const ids = (calls) => calls.map(({ id }) => id);
const search = async (filter) => ids(await all(operator.search(filter)));
const cli = (...args) => toolgate(args, { cwd: stack.dir, env: stack.processEnv });
const scrape = (token = stack.settings.adminToken) =>
  fetch(`${stack.url}/metrics`, { headers: { authorization: `Bearer ${token}` } });

beforeAll(async () => {
  service = await startService({
    ok: () => ({ fine: true }),
    broken: (_, response) => void response.writeHead(500).end(),
    refused: (_, response) => void response.writeHead(400).end(),
  });
  stack = await startStack(MANIFEST, {
    env: { URL: service.url },
    temporal: { uiUrl: 'http://127.0.0.1:8233/' },
  });
  ({ operator } = stack);
  approver = await stack.approver();
});
afterAll(() => Promise.all([stack?.stop(), service?.stop()]));

describe('search', () => {
  test('finds calls by each filter and by several at once, newest first', async () => {
    const session = await stack.session({ principal: { id: 'searcher' }, agent: 'lead' });
    const child = await session.delegate({ agent: 'aide' });
    const first = await session.call('look', { id: 'A-1', tags: ['B-2'] });
    const denied = await session.call('look', { id: 'secret' });
    const byChild = await child.call('look', { id: 'B-2' });
    const waiting = await session.call('pay', { id: 'A-1', cents: 777 });
    const doubtful = await session.call('shaky', { id: 'C-3' });
    const principal = 'searcher';

    expect(await search({ principal, limit: 2 })).toEqual(ids([doubtful, waiting, byChild, denied, first]));
    expect(await search({ session: session.id })).toEqual(ids([doubtful, waiting, byChild, denied, first]));
    expect(await search({ session: child.id })).toEqual([byChild.id]);
    expect(await search({ session: 'ses_none' })).toEqual([]);
    expect(await search({ agent: 'aide' })).toEqual([byChild.id]);
    expect(await search({ principal, tool: 'look', status: 'succeeded' })).toEqual(ids([byChild, first]));
    expect(await search({ principal, status: 'pending_approval' })).toEqual([waiting.id]);
    expect(await search({ principal, status: 'in_doubt' })).toEqual([doubtful.id]);
    expect(await search({ principal, status: 'running' })).toEqual([]);
    expect(await search({ value: ' a-1' })).toEqual(ids([waiting, first]));
    expect(await search({ value: '777' })).toEqual([waiting.id]);
    expect(await search({ value: 'B-2', argument: 'tags' })).toEqual([first.id]);
    expect(await search({ value: 'B-' })).toEqual([]);
    const between = (call) => new Date(parseInt(call.id.slice(5, 17), 16)).toISOString();
    expect(await search({ principal, since: between(denied), until: between(waiting) })).toEqual(
      ids([byChild, denied]),
    );
    expect(await all(operator.search({ principal, status: 'denied' }))).toMatchObject([
      { args: { id: 'secret' }, error: { code: 'not_authorized' }, rule: 'authorization', agent: 'lead' },
    ]);
  });

  test('finds a value that a default or an edit brought, and still the one that was proposed', async () => {
    const session = await stack.session();
    const defaulted = await session.call('look', '{"id": "as-text"}');
    expect(await search({ session: session.id, value: 'EUR' })).toEqual([defaulted.id]);
    expect(await search({ value: 'as-text' })).toEqual([defaulted.id]);
    const call = await session.call('pay', { id: 'proposed', cents: 500 });
    await approver.request('decide', {
      id: call.id,
      digest: call.digest,
      verdict: 'approve',
      args: { id: 'edited', cents: 500 },
    });
    expect([await search({ value: 'proposed' }), await search({ value: 'edited' })]).toEqual([
      [call.id],
      [call.id],
    ]);
  });

  test('takes any text as a value, and a long list does not hide the argument after it', async () => {
    const session = await stack.session();
    const odd = await session.call('look', { id: "x\u0000'%_\\", tags: ['\ud800'] });
    expect(await search({ value: "x\u0000'%_\\" })).toEqual([odd.id]);
    const long = await session.call('look', {
      tags: Array.from({ length: 3000 }, (_, n) => `tag-${n}`),
      id: 'last',
    });
    expect(await search({ value: 'tag-900' })).toEqual([long.id]);
    const [listed] = await all(operator.search({ value: 'last' }));
    expect([listed.id, listed.args]).toEqual([long.id, undefined]);
  });

  test('lists the calls whose undo needs a person', async () => {
    const call = await (await stack.session()).call('pay', { id: 'stuck', cents: 1 });
    await operator.rollback({ call: call.id });
    expect(await search({ undo: 'failed' })).toEqual([call.id]);
    expect(await search({ undo: 'in_doubt' })).toEqual([]);
  });

  test.each([
    [{ since: '2026-02-30' }, /since/],
    [{ until: '2026-01-01T10:00:00' }, /until/],
    [{ argument: 'id' }, /needs one/],
    [{ after: 'nonsense' }, /after/],
    [{ status: 'done' }, /status/],
  ])('refuses %j', async (filter, message) => {
    await expect(search(filter)).rejects.toMatchObject({
      status: 400,
      message: expect.stringMatching(message),
    });
  });

  test('ranks a call that shares a rare value above those that share only the tool', async () => {
    const session = await stack.session();
    const twin = await session.call('look', { id: 'rare' });
    const otherTool = await session.call('pay', { id: 'rare', cents: 2 });
    const unrelated = await session.call('pay', { id: 'other', cents: 3 });
    const sameTool = await session.call('look', { id: 'else', currency: 'USD' });
    const call = await session.call('look', { id: 'rare' });
    const alike = await operator.similar(call.id, 100);
    expect(alike[0]).toMatchObject({ id: twin.id, score: 1, shared: ['id', 'currency'] });
    const order = ids(alike).filter((id) => ids([call, otherTool, sameTool, unrelated]).includes(id));
    expect(order).toEqual(ids([otherTool, sameTool]));
  });
});

test("a timeline replays a family's delegations, labels and steps, whatever the size of its pages", async () => {
  const session = await stack.session({ agent: 'lead' });
  const first = await session.call('look', { id: '1' });
  const child = await session.delegate({ agent: 'reader' });
  const tainting = await child.call('web', { id: '2' });
  await operator.request('revokeSession', { id: child.id });

  const timeline = await operator.timeline(child.id);
  expect(timeline).toMatchObject({
    root: session.id,
    sessions: [{ id: session.id }, { id: child.id, parent: session.id, revoked_at: expect.any(String) }],
    labels: [{ label: 'untrusted', call: tainting.id, tool: 'web' }],
    calls: [
      { id: first.id, temporal_url: `http://127.0.0.1:8233/namespaces/default/workflows/${first.id}` },
      { id: tainting.id },
    ],
  });
  const events = [
    'session_created',
    'allowed',
    'succeeded',
    'delegated',
    'allowed',
    'succeeded',
    'session_revoked',
  ];
  expect(timeline.steps.map(({ event }) => event)).toEqual(events);
  const one = await operator.request('sessionTimeline', { id: session.id, limit: 1 });
  const two = await operator.request('sessionTimeline', { id: session.id, limit: 1, after: one.next });
  expect([[...one.steps, ...two.steps], two.next]).toEqual([timeline.steps, undefined]);

  const query = new URL(timeline.sessions[1].temporal_url).searchParams.get('query');
  await eventually(
    async () => (await all(stack.temporal.workflow.list({ query })))[0].workflowId === tainting.id,
  );
  const { steps, trace } = await operator.history(first.id);
  expect(steps).toEqual(timeline.steps.slice(1, 3));
  expect(trace).toContainEqual(expect.objectContaining({ rule: 'authorization', outcome: 'pass' }));
  await expect(operator.timeline('ses_none')).rejects.toMatchObject({ status: 404 });
});

describe('statistics', () => {
  test('count each call once, however many readers add them up at once', async () => {
    const session = await stack.session();
    await session.call('counted', { id: '1' });
    await session.call('counted', { id: 'secret' });
    const proposal = await session.request('startCall', {
      tool: 'counted',
      args: { id: '2' },
      dry_run: true,
    });
    await session.request('executeCall', { id: proposal.id });
    const answers = await Promise.all(
      [1, 2, 3, 4].map(() => operator.stats({ since: '2h', tool: 'counted' })),
    );
    const figures = {
      calls: 3,
      denied: 1,
      errors: 0,
      statuses: { succeeded: 2, denied: 1, previewed: 1 },
      denials: { not_authorized: 1 },
    };
    for (const { total, tools, series, step } of answers) {
      expect([total, tools, step, series.length]).toEqual([
        figures,
        [{ tool: 'counted', ...figures }],
        'hour',
        3,
      ]);
      expect(series.reduce((sum, { calls }) => sum + calls, 0)).toBe(3);
    }
    await expect(operator.stats({ since: '1d', until: '2d' })).rejects.toMatchObject({ status: 400 });
    await expect(operator.stats({ since: '400d', step: 'hour' })).rejects.toMatchObject({ status: 400 });
  });

  test('point out a rule that is nearly always approved, and not one that people argue with', async () => {
    const [session, second] = [await stack.session(), await stack.approver('approver-2')];
    const ask = (tool, id) => session.call(tool, { id, cents: 500 });
    const began = Date.now();
    await Promise.all(
      Array.from({ length: 20 }, async (_, n) => approver.approve(await ask('stamped', `s${n}`))),
    );
    const [agreed, refused, edited] = [
      await ask('debated', 'a'),
      await ask('debated', 'b'),
      await ask('debated', 'c'),
    ];
    await approver.approve(agreed);
    await second.approve(agreed);
    await approver.request('decide', { id: refused.id, digest: refused.digest, verdict: 'reject' });
    expect((await ask('debated', 'b')).status).toBe('rejected');
    const change = {
      id: edited.id,
      digest: edited.digest,
      verdict: 'approve',
      args: { id: 'c', cents: 400 },
    };
    await second.approve(await approver.request('decide', change));

    const { rules, tools } = await operator.stats();
    expect(rules[0]).toMatchObject({
      tool: 'stamped',
      asked: 20,
      approved: 20,
      nearly_always_approved: true,
    });
    expect(rules.filter(({ tool }) => tool === 'debated')).toMatchObject([
      { asked: 3, approved: 1, edited: 1, rejected: 1, approval_rate: 1 / 3, nearly_always_approved: false },
    ]);
    const wait = tools.find(({ tool }) => tool === 'stamped').time_to_approve;
    expect(wait.count).toBe(20);
    expect([0 < wait.p50_ms, wait.p50_ms <= wait.p95_ms, wait.p95_ms < Date.now() - began]).toEqual([
      true,
      true,
      true,
    ]);
    expect((await cli('stats')).stdout).toMatch(/Nearly always approved.*\n +stamped .* 20 of 20/);
  });

  test('reach Prometheus with a tool label that no agent can add values to', async () => {
    const session = await stack.session();
    for (const name of ['made_up_1', 'made"up\\2']) await session.call(name, {});
    await session.call('debated', { id: 'open', cents: 500 });
    const text = await (await scrape()).text();
    expect(text).not.toMatch(/made.up/);
    expect(text.split('\n')).toEqual(
      expect.arrayContaining([
        'toolgate_denials_total{tool="(unknown)",code="unknown_tool"} 2',
        'toolgate_calls_total{tool="switched",status="failed"} 0',
        'toolgate_open_calls{tool="debated",status="pending_approval"} 1',
        'toolgate_call_duration_seconds_bucket{tool="(unknown)",le="+Inf"} 2',
        'toolgate_call_duration_seconds_count{tool="(unknown)"} 2',
      ]),
    );
    expect([
      (await scrape(session.token)).status,
      (await scrape(approver.token)).status,
      (await scrape('')).status,
    ]).toEqual([403, 403, 401]);
  });
});

test('alerts are listed newest first, without requests for approval', async () => {
  const session = await stack.session();
  const denied = await session.call('look', { id: 'secret' });
  const doubtful = await session.call('shaky', { id: 'x' });
  const waiting = await session.call('pay', { id: 'alerting', cents: 500 });
  const mine = async (filter) =>
    (await all(operator.alerts(filter))).filter((alert) => alert.session === session.id);
  expect(await mine({ limit: 1 })).toMatchObject([
    { kind: 'in_doubt', call: doubtful.id },
    { kind: 'not_authorized', call: denied.id },
  ]);
  expect(await mine({ kind: 'approval_requested' })).toMatchObject([{ call: waiting.id }]);
  expect(await mine({ since: '2999-01-01' })).toEqual([]);
  await expect(mine({ kind: 'other' })).rejects.toMatchObject({ status: 400 });
});

describe('the command line', () => {
  test("shows an agent's text without letting it drive the terminal", async () => {
    const session = await stack.session({ principal: { id: 'terminal' } });
    await session.call('look', { id: 'earlier' });
    const call = await session.call('look', { id: '\u001b[2J\u202e\u009b' });
    const runs = await Promise.all([
      cli('calls', '--principal', 'terminal', '--limit', '1'),
      cli('show', call.id),
      cli('timeline', call.id),
      cli('similar', call.id),
      cli('alerts'),
      cli('catalogue', 'look'),
    ]);
    for (const { code, stdout } of runs)
      expect([code, /(?!\n)[\p{Cc}\p{Cf}]/u.test(stdout)]).toEqual([0, false]);
    const [calls, show, timeline, similar, , catalogue] = runs.map(({ stdout }) => stdout);
    expect(calls).toContain(`--after ${call.id}`);
    expect(show).toMatch(/pass +authorization[^]*allowed[^]*succeeded/);
    expect(timeline).toMatch(/agent for terminal[^]*session_created/);
    expect(similar).toContain('earlier');
    expect(catalogue).toContain("authorization: id != 'secret'");
  });

  test('works the kill switches and cancels a call', async () => {
    const session = await stack.session();
    expect((await cli('disable', 'switched', '--reason', 'an incident')).code).toBe(0);
    expect((await session.call('switched', { id: '1' })).error.code).toBe('tool_disabled');
    expect((await cli('switches')).stdout).toMatch(/tool +switched +by admin .* an incident/);
    expect((await cli('enable', 'switched')).stdout).toBe('switched is switched on.\n');
    expect((await session.call('switched', { id: '2' })).status).toBe('succeeded');
    const waiting = await session.call('pay', { id: 'withdrawn', cents: 500 });
    const [cancelled, misspelt, both, badTime] = await Promise.all([
      cli('cancel', waiting.id, '--json'),
      cli('disable', '--agent', 'nobody'),
      cli('disable', 'look', '--agent', 'lead'),
      cli('calls', '--since', 'yesterday'),
    ]);
    expect(JSON.parse(cancelled.stdout).status).toBe('cancelled');
    expect([misspelt.stderr, both.code, badTime.code]).toEqual([expect.stringMatching(/spelling/), 2, 2]);
  });
});

test('paging through more calls than one page may examine gives just what a full scan does', async () => {
  await seedCalls(stack.gate.store, 10_000);
  const scan = async (where) => ids(await stack.sql(`select id from calls where ${where} order by id desc`));
  const filter = { status: 'succeeded', value: 'EUR', argument: 'invoice_id' };
  expect(await operator.request('searchCalls', filter)).toEqual({ calls: [], next: expect.any(String) });
  expect(await search(filter)).toEqual([]);
  const expected = await scan(`state = 'succeeded' and tool = 'get_invoice'`);
  expect(expected.length).toBeGreaterThan(4000);
  expect(await search({ status: 'succeeded', tool: 'get_invoice', value: 'eur', limit: 500 })).toEqual(
    expected,
  );
  expect(await search({ agent: 'billing', status: 'denied' })).toEqual(
    await scan(`agent = 'billing' and state = 'denied'`),
  );
});
