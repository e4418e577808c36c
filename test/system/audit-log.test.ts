import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { seedCalls } from '../../bench/seed.js';
import { csvLine } from '../../src/cli/csv.js';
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
    arguments: { id: { type: string } }
    rate_limit: 1000/min/session
    run: { http: { url: '\${URL}/ok' } }
  - { <<: *look, name: web, result_policy: [{ action: untrusted }] }
  - { <<: *look, name: save, side_effect: write, call_policy: [{ action: allow_always }] }
  - { <<: *look, name: pay, side_effect: write, requires_approval: true }
  - { <<: *look, name: shaky, side_effect: write, run: { http: { url: '\${URL}/broken' } } }
`;

let stack: Stack, service, operator;

async function all(items) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}
const cli = (...args) => toolgate(args, { cwd: stack.dir, env: stack.processEnv });
const count = async (from: string, ...values) =>
  (await stack.sql(`select count(*)::int as n from ${from}`, values))[0].n;
const kinds = async (options?) => (await operator.verifyAudit(options)).problems.map(({ kind }) => kind);
const write = (rows = 3) =>
  stack.gate.store.transact(async (tx) => {
    for (let n = 0; n < rows; n++)
      tx.audit({ event: 'usage', tool: 'look', actor: 'a', rule: 'r', data: { n } });
  });
/** Prunes all that has happened so far. */
const prune = (options = {}) => operator.prune({ older_than: '1ms', ...options });

beforeAll(async () => {
  service = await startService({
    ok: () => ({}),
    broken: (_, response) => void response.writeHead(500).end(),
  });
  stack = await startStack(MANIFEST, { env: { URL: service.url } });
  ({ operator } = stack);
  for (let n = 0; n < 100; n++) await write(4);
});
afterAll(() => Promise.all([stack?.stop(), service?.stop()]));

describe('audit verify', () => {
  let lane: number, last: number;
  const restore = () =>
    stack.sql(`delete from audit; insert into audit table saved_audit; delete from audit_lanes; insert into audit_lanes table saved_lanes;
               update tallied set seq = least(seq, (select seq from audit_lanes l where l.lane = tallied.lane))`);
  const tamper = (text: string) =>
    stack.sql(text.replaceAll('LANE', `lane = ${lane}`).replaceAll('LAST', String(last)));
  const CUT = `delete from audit where LANE and seq > 2;
               update audit_lanes set seq = 2, hash = (select hash from audit where LANE and seq = 2) where LANE`;

  beforeAll(async () => {
    await stack.sql('create table saved_audit as table audit; create table saved_lanes as table audit_lanes');
    [{ lane, last }] = await stack.sql(
      'select lane, seq::int as last from audit_lanes order by seq desc limit 1',
    );
  });
  afterEach(restore);

  test('says how many rows it read, in one request or in many', async () => {
    const intact = { ok: true, rows: await count('audit'), pruned: 0, problem_count: 0, problems: [] };
    expect([await operator.verifyAudit(), await operator.verifyAudit({ limit: 7 })]).toEqual([
      intact,
      intact,
    ]);
    expect(await cli('audit', 'verify')).toMatchObject({
      code: 0,
      stdout: `Read ${intact.rows} rows. The log is intact.\n`,
    });
    const { next } = await operator.request('verifyAudit', { limit: 7 });
    await expect(operator.request('verifyAudit', { after: `A${next}` })).rejects.toMatchObject({
      status: 400,
    });
  });

  test.each([
    ...['event', 'call_id', 'session_id', 'principal', 'tool', 'actor', 'rule', 'data'].map(
      (column) => `${column} = 'x'`,
    ),
    'actor = null',
    'position = position + 1',
    `at = at + interval '1 second'`,
    `at = at + interval '1 microsecond'`,
    `at = 'infinity'`,
  ])('finds the row in which %s', async (change) => {
    await tamper(`update audit set ${change} where LANE and seq = 3`);
    expect(await operator.verifyAudit()).toMatchObject({
      ok: false,
      problems: [{ kind: 'changed', lane, seq: 3 }],
    });
  });

  test.each([
    ['a removed row', 'delete from audit where LANE and seq = 2', ['missing']],
    ['a removed first row', 'delete from audit where LANE and seq = 1', ['missing']],
    ['a removed last row', 'delete from audit where LANE and seq = LAST', ['missing']],
    [
      'two rows that changed places',
      'update audit set seq = seq - 10 where LANE and seq in (2, 3); update audit set seq = -5 - seq where LANE and seq < 0',
      ['changed', 'changed', 'changed'],
    ],
    [
      'a row put before the first',
      `insert into audit select lane, 0, position, at, event, null, null, null, null, null, null, data, hash from audit where LANE and seq = 1`,
      ['added'],
    ],
    [
      'a row put in a new lane',
      `insert into audit select 64, seq, position, at, event, null, null, null, null, null, null, data, hash from audit where LANE and seq = 1`,
      ['added'],
    ],
    ['a removed lane', 'delete from audit where LANE; delete from audit_lanes where LANE', ['lane_missing']],
    ['an emptied lane', 'delete from audit where LANE', ['missing']],
    [
      'a lane made to look unused',
      `delete from audit where LANE; update audit_lanes set seq = 0, hash = '', proof = '' where LANE`,
      ['cut'],
    ],
    ['a cut tail whose head was moved to match', CUT, ['cut']],
    [
      'a faked prune',
      `update audit_lanes set pruned_seq = 2, pruned_hash = (select hash from audit where LANE and seq = 2), pruned_proof = proof where LANE;
       delete from audit where LANE and seq <= 2`,
      ['false_prune'],
    ],
  ])('finds %s', async (_, text, expected) => {
    await tamper(text);
    expect([await kinds(), await kinds({ limit: 50 })]).toEqual([expected, expected]);
  });

  test('still finds a cut after more has been written to the lane', async () => {
    await tamper(CUT);
    while ((await count('audit where lane = $1', lane)) === 2) await write(1);
    expect(await kinds()).toEqual(['changed']);
  });

  test('needs a checkpoint to find that the log was put back to an older copy', async () => {
    await write();
    const file = join(stack.dir, 'checkpoint.json');
    const { stdout } = await cli('audit', 'checkpoint');
    // As a redirection in Windows PowerShell saves it.
    writeFileSync(file, Buffer.from(`\uFEFF${stdout}`, 'utf16le'));
    const checkpoint = JSON.parse(stdout);
    await write();
    expect(await kinds({ checkpoint })).toEqual([]);
    await restore();
    expect(await kinds()).toEqual([]);
    expect(await cli('audit', 'verify', '--checkpoint', file)).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/gone or replaced/),
    });
    checkpoint.lanes.pop();
    await expect(kinds({ checkpoint })).rejects.toMatchObject({ code: 'invalid_checkpoint' });
  });

  test('is not undone by a prune, which leaves a damaged lane as it is', async () => {
    await tamper(`update audit set actor = 'x' where LANE and seq = 3`);
    expect((await prune()).problems).toMatchObject([{ kind: 'changed', lane }]);
    expect(await kinds()).toEqual(['changed']);
  });
});

describe('audit export', () => {
  test('gives every row once and in order, and reads on from where it stopped', async () => {
    const place = ({ lane, seq }) => `${lane}/${seq}`;
    const stored = await stack.sql('select lane, seq from audit order by position, seq');
    expect((await all(operator.exportAudit({ limit: 37 }))).map(place)).toEqual(stored.map(place));

    const resumed = async () =>
      (await cli('audit', 'export', '--resume', 'cursor')).stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line));
    expect(await resumed()).toHaveLength(stored.length);
    const [cursor, since] = [readFileSync(join(stack.dir, 'cursor'), 'utf8'), new Date().toISOString()];
    await write(2);
    const fresh = await resumed();
    expect(fresh.map(({ data }) => data)).toEqual([{ n: 0 }, { n: 1 }]);
    expect(readFileSync(join(stack.dir, 'cursor'), 'utf8')).not.toBe(cursor);
    expect(await all(operator.exportAudit({ since }))).toEqual(fresh);
    expect(await all(operator.exportAudit({ until: since }))).toHaveLength(stored.length);
    expect(await operator.request('exportAudit', { since: '2999-01-01', limit: 1 })).toEqual({
      rows: [],
      resume: expect.any(String),
    });
  });

  test("keeps an agent's text from becoming a formula, a cell or a row", async () => {
    const since = new Date().toISOString();
    await (await stack.session()).call('=HYPERLINK("x"),1', { id: 'a\r\n=b\u2028' });
    const lines = (await cli('audit', 'export', '--format', 'csv', '--since', since)).stdout.split(
      /\r\n|\u2028/,
    );
    expect(lines).toEqual([
      '\uFEFFat,event,call,session,principal,tool,actor,rule,data,lane,seq,position,hash',
      expect.stringContaining('"session_created"'),
      expect.stringContaining(`,"'=HYPERLINK(""x""),1",`),
      '',
    ]);
    for (const text of ['+1', '-1', '@a', ' =1', '\t1', '＝1', '007', '1e5', '1/2', 'TRUE', "'a"])
      expect(csvLine([text])).toBe(`"'${text}"\r\n`);
    expect(csvLine(['a-b', 'e', '2026-01-31T09:00:00Z', 7, undefined])).toBe(
      '"a-b","e","2026-01-31T09:00:00Z",7,\r\n',
    );
  });
});

test('verifying, exporting and pruning while calls run raises no alarm and loses no count', async () => {
  const before = (await operator.stats({ tool: 'look' })).total.calls;
  const session = await stack.session();
  const checkpoint = await operator.checkpoint();
  let [running, made] = [true, 0];
  const keepOn = async (work) => {
    while (running) await work();
  };
  const busy = [
    keepOn(write),
    keepOn(write),
    keepOn(prune),
    keepOn(async () => made++ + (await session.call('look', { id: `${made}` })).id),
  ];
  try {
    for (let round = 0; round < 6; round++) {
      expect(await operator.verifyAudit({ checkpoint, limit: 25 })).toMatchObject({ ok: true, problems: [] });
      const { rows } = await operator.request('exportAudit', { limit: 5000 });
      expect(new Set(rows.map(({ hash }) => hash)).size).toBe(rows.length);
    }
  } finally {
    running = false;
    await Promise.all(busy);
  }
  expect((await operator.verifyAudit()).pruned).toBeGreaterThan(400);
  expect((await operator.stats({ tool: 'look' })).total.calls).toBe(before + made);
});

describe('prune', () => {
  const exists = async ({ id }) => (await count('calls where id = $1', id)) === 1;
  const end = ({ id }) => operator.request('revokeSession', { id });

  test('keeps what a live session still needs, and removes it all once the session has ended', async () => {
    const session = await stack.session({ prompt: 'the user wrote this' });
    const keyed = () =>
      session.request('startCall', { tool: 'save', args: { id: 'k' }, idempotency_key: 'once' });
    const [first, asked] = [await keyed(), await session.call('pay', { id: 'no' })];
    await (
      await stack.approver()
    ).request('decide', { id: asked.id, digest: asked.digest, verdict: 'reject' });
    const read = await session.call('web', { id: 'page' });
    const effect = await session.call('save', { id: 'planted' });

    await eventually(async () => (await prune()) && !(await exists(read)));
    expect(await Promise.all([first, asked, effect].map(exists))).toEqual([true, true, true]);
    expect([(await keyed()).id, service.sent('ok', first).length]).toEqual([first.id, 1]);
    expect((await session.call('shaky', { id: 'x' })).error.code).toBe('unsafe_context');
    expect(await count(`sources where root_id = $1 and kind = 'user'`, session.id)).toBe(1);
    const leftOver = () =>
      Promise.all([
        ...['calls', 'sessions', 'labels'].map((table) => count(`${table} where root_id = $1`, session.id)),
        ...['counters', 'draws'].map((table) => count(`${table} where strpos(bucket, $1) > 0`, session.id)),
        count('call_terms where call_id = $1', first.id),
      ]);
    expect(await leftOver()).not.toContain(0);

    await end(session);
    expect((await prune({ older_than: '1h' })).removed).toEqual({
      calls: 0,
      sessions: 0,
      alerts: 0,
      audit_rows: 0,
    });
    await prune();
    expect(await leftOver()).toEqual([0, 0, 0, 0, 0, 0]);
    expect(await stack.sql('select distinct kind from sources where root_id = $1', [session.id])).toEqual([
      { kind: 'written' },
    ]);
    expect((await operator.verifyAudit()).ok).toBe(true);
  });

  test('leaves open and in-doubt calls their steps and their alerts, until they are settled', async () => {
    const [live, ended] = [await stack.session(), await stack.session()];
    const [open, doubtful] = [
      await live.call('pay', { id: 'open' }),
      await ended.call('shaky', { id: 'doubt' }),
    ];
    await end(ended);
    await stack.sql('update notices set dispatched_at = now() where call_id = $1', [doubtful.id]);
    await prune();
    expect([await stack.events(open.id), await stack.events(doubtful.id)]).toEqual([
      ['approval_requested'],
      ['allowed', 'claimed', 'in_doubt'],
    ]);
    expect(await count('notices where call_id = $1', doubtful.id)).toBe(1);
    expect((await (await stack.approver()).approve(open)).status).toBe('succeeded');

    await operator.settle(doubtful.id, { outcome: 'failed' });
    await prune();
    expect([
      await exists(doubtful),
      await stack.events(doubtful.id),
      await count('notices where call_id = $1', doubtful.id),
    ]).toEqual([false, [], 0]);
  });

  test('works through many batches, and a dry run counts the same and deletes nothing', async () => {
    await seedCalls(stack.gate.store, 5000);
    const [stored, unsettled] = [
      await count('calls'),
      await count(`calls where state in ('in_doubt', 'pending_approval')`),
    ];
    const recent = await count(`calls where created_at > now() - interval '29 days'`);
    const planned = JSON.parse((await cli('prune', '--older-than', '30d', '--dry-run', '--json')).stdout);
    expect(await count('calls')).toBe(stored);
    const { removed } = await prune({ older_than: '30d' });
    expect(removed).toEqual(planned.removed);
    expect(removed.calls).toBeGreaterThan(3000);
    expect(await count('calls')).toBe(stored - removed.calls);
    expect(await count(`calls where state in ('in_doubt', 'pending_approval')`)).toBe(unsettled);
    expect(await count(`calls where created_at > now() - interval '29 days'`)).toBe(recent);
    expect(await count('call_terms where call_id not in (select id from calls)')).toBe(0);
    expect(await count('calls where session_id not in (select id from sessions)')).toBe(0);
  });

  test('is for the admin alone, who must say how much to keep', async () => {
    const { token } = await stack.admin.createKey({ name: 'on-call', kind: 'operator' });
    await expect(stack.http.operator(token).prune({ older_than: '1d' })).rejects.toMatchObject({
      status: 403,
    });
    const runs = await Promise.all([cli('prune'), cli('prune', '--older-than', '90')]);
    expect(runs.map(({ code }) => code)).toEqual([2, 2]);
  });
});
