import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { startRelay as startQuietRelay } from '../support/postgres.js';
import { startRelay } from '../support/relay.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
databases: { default: { url: '\${SHOP}' }, quiet: { url: '\${QUIET}' } }
secrets: { key: { file: key.txt } }
facts:
  record: { http: { url: '\${URL}/fact/{args.id}' } }
tools:
  - &pay
    name: pay
    arguments: { id: { type: string } }
    run: { http: { url: '\${URL}/act/{args.id}' } }
    undo: { http: { url: '\${URL}/undo/{args.id}' } }
  - &gated
    <<: *pay
    name: gated
    authorization: record.ok
    preview: { http: { url: '\${URL}/preview/{args.id}' } }
    requires_approval: true
    approval: { quorum: 2 }
  - { <<: *gated, name: impatient, outage_wait: 1s }
  - { <<: *gated, name: keyed, secrets: [key] }
  - { <<: *gated, name: rationed, rate_limit: 1/10s }
  - { <<: *gated, name: suspended }
  - { <<: *pay, name: checked, authorization: record.ok }
  - { <<: *pay, name: screened, result_policy: [{ when: record.ok, action: safe }, { action: blocked }] }
  - { <<: *pay, name: traced, result_policy: [{ when: '!trusted(args.id)', action: safe }, { action: blocked }] }
  - &again { <<: *pay, name: again, idempotent: true }
  - { <<: *again, name: again_briefly, outage_wait: 2s }
  - { <<: *again, name: again_switched }
  - { <<: *again, name: again_undone, undo: { idempotent: true, http: { url: '\${URL}/undo/{args.id}' } } }
  - { <<: *pay, name: reconciled, reconcile: { http: { url: '\${URL}/reconcile/{args.id}' } } }
  - { <<: *pay, name: narrow, concurrency: 2, preview: { http: { url: '\${URL}/preview/{args.id}' } } }
  - { <<: *pay, name: unserved, task_queue: nobody-polls-this, outage_wait: 1ms }
  - { <<: *pay, name: poisoned }
  - { <<: *pay, name: deserted, outage_wait: 1ms }
  - { <<: *pay, name: endless, timeout: 30d }
  - { name: look, side_effect: read, arguments: { id: { type: string } }, run: { http: { url: '\${URL}/act/{args.id}' } } }
  - { name: long_look, side_effect: read, timeout: 1h, arguments: { id: { type: string } }, run: { http: { url: '\${URL}/act/{args.id}' } } }
  - { <<: *again, name: again_overtaken, timeout: 3s }
  - name: insert
    arguments: { id: { type: string } }
    requires_approval: true
    preview: false
    run: { sql: { query: 'insert into log values ($1)', params: [id] } }
  - name: insert_quietly
    arguments: { id: { type: string } }
    requires_approval: true
    preview: false
    timeout: 1s
    run: { sql: { database: quiet, query: 'insert into log values ($1)', params: [id] } }
  - name: hasty_look
    side_effect: read
    arguments: { id: { type: string } }
    authorization: record.ok
    requires_approval: true
    approval: { quorum: 2 }
    timeout: 1s
    run: { http: { url: '\${URL}/act/{args.id}' } }
`;

let stack: Stack, apart: Stack, service, shop, link, quiet, env, voters;
let serial = 0;
/** By `route/id`: a status, `[status, Retry-After]`, `cut`, or a promise of one. */
const trouble = new Map();
const effects = (id) => service.requests.filter(({ url, worked }) => url === `/act/${id}` && worked).length;
const sent = (route, id) => service.requests.filter(({ url }) => url === `/${route}/${id}`).length;

beforeAll(async () => {
  const answer = (value) => async (request, response) => {
    const how = await trouble.get(request.url.slice(1));
    if (how === 'cut') {
      trouble.delete(request.url.slice(1));
      return void response.writeHead(201, { 'content-length': 100 }).write('{"rec', () => response.destroy());
    } else if (how) {
      const [status, retryAfter] = [how].flat();
      return void response.writeHead(status, retryAfter ? { 'retry-after': retryAfter } : {}).end();
    }
    request.worked = true;
    return value;
  };
  service = await startService({
    ...Object.fromEntries(['fact', 'preview', 'undo'].map((route) => [route, answer({ ok: true })])),
    act: answer({ receipt: 'R-1' }),
    reconcile: answer({ outcome: 'succeeded', result: { receipt: 'R-1' } }),
  });
  const schema = `outages_${process.pid}`;
  shop = new pg.Client(process.env.TEST_DATABASE_URL);
  await shop.connect();
  await shop.query(`create schema ${schema}; set search_path = ${schema}; create table log (id text)`);
  link = await startRelay(`${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${schema}`);
  quiet = await startQuietRelay(`${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${schema}`);
  env = { URL: service.url, SHOP: link.url, QUIET: quiet.url };
  stack = await startStack(MANIFEST, { env, worker: true, files: { 'key.txt': 'a-key-in-a-file' } });
  await stack.sql(`alter table calls add constraint poison check (tool <> 'poisoned' or state <> 'ready')`);
  apart = await startStack(MANIFEST, { env, worker: false });
  voters = await Promise.all(['first', 'second'].map((name) => stack.approver(name)));
});
afterAll(async () => {
  await Promise.all([stack?.stop(), apart?.stop(), service?.stop(), shop?.end()]);
  link?.stop();
  quiet?.stop();
});

/** Starts a call without waiting for it, after setting trouble for its id on some routes. */
async function start(tool, routes = {}, session = undefined) {
  const id = `id-${++serial}`;
  for (const [route, how] of Object.entries(routes)) trouble.set(`${route}/${id}`, how);
  session ??= await stack.session();
  const call = await session.request('startCall', { tool, args: { id }, wait: '0' });
  const rested = () =>
    eventually(async () => (({ status }) => status !== 'running')(await session.get(call.id)));
  return {
    id,
    session,
    call: call.id,
    ended: () => session.wait(call.id),
    delayed: () => eventually(async () => (await stack.operator.get(call.id)).fault),
    async approve(between = () => undefined) {
      await rested();
      const { digest } = await session.get(call.id);
      await voters[0].approve({ id: call.id, digest });
      await between();
      await voters[1].request('decide', { id: call.id, digest, verdict: 'approve', wait: '0' });
    },
  };
}

describe('an approved call', () => {
  test.concurrent.each([
    ['fact', 503],
    ['fact', 500],
    ['preview', 503],
    ['act', [429, 1]],
  ])('waits while its %s answers %j, and keeps its votes', async (route, how) => {
    const { id, call, approve, delayed, ended } = await start('gated');
    await approve(() => trouble.set(`${route}/${id}`, how));
    expect(await delayed()).toMatch(/HTTP (50.|429)/);
    await eventually(() => sent(route, id) >= (route === 'act' ? 2 : 4));
    const previews = sent('preview', id);
    trouble.delete(`${route}/${id}`);
    expect(await ended()).toMatchObject({ status: 'succeeded', approval: { votes: [{}, {}] } });
    expect([effects(id), (await stack.operator.get(call)).fault]).toEqual([1, undefined]);
    expect(await stack.events(call)).toContain('delayed');
    if (route !== 'act') expect(sent('preview', id)).toBeGreaterThan(previews);
    // It is judged and previewed before each attempt.
    else expect(sent('preview', id)).toBeGreaterThan(sent('act', id));
  });

  test.concurrent('waits for a secret that is being rotated', async () => {
    const { id, approve, delayed, ended } = await start('keyed');
    await approve(() => rmSync(join(stack.dir, 'key.txt')));
    expect(await delayed()).toMatch(/ENOENT/);
    writeFileSync(join(stack.dir, 'key.txt'), 'the-next-key');
    expect([(await ended()).status, effects(id)]).toEqual(['succeeded', 1]);
  });

  test.concurrent('waits for a database whose link has gone silent', async () => {
    let swallowed = 0;
    quiet.tamper = (chunk) => chunk.includes('quiet-row') && ++swallowed <= 3;
    const session = await stack.session();
    const { id, digest } = await session.call('insert_quietly', { id: 'quiet-row' });
    await voters[0].request('decide', { id, digest, verdict: 'approve', wait: '0' });
    expect((await session.wait(id)).status).toBe('succeeded');
    expect((await shop.query(`select from log where id = 'quiet-row'`)).rowCount).toBe(1);
  });

  test.concurrent('that has waited for a fact still gets another try after a time-out', async () => {
    const { id, approve, delayed, ended } = await start('hasty_look', { act: new Promise(() => undefined) });
    await approve(() => trouble.set(`fact/${id}`, 503));
    await delayed();
    await sleep(2500);
    trouble.delete(`fact/${id}`);
    await eventually(() => sent('act', id) > 0);
    trouble.delete(`act/${id}`);
    expect((await ended()).status).toBe('succeeded');
  });

  test.concurrent(
    'waits for a rate limit that a later call has filled, and that uses up no `outage_wait`',
    async () => {
      const first = await start('rationed');
      await first.approve(async () => {
        await eventually(
          async () => (await first.session.call('rationed', { id: 'later' })).status === 'pending_approval',
          40_000,
        );
        // As if it had met a blip long ago, and had waited for the limit since.
        await stack.sql(`update calls set delay = '{"outageAt": 1}' where id = $1`, [first.call]);
      });
      expect(await first.delayed()).toMatch(/rate limit/);
      const asked = sent('fact', first.id);
      trouble.set(`fact/${first.id}`, 503);
      await eventually(() => sent('fact', first.id) > asked);
      trouble.delete(`fact/${first.id}`);
      expect([(await first.ended()).status, effects(first.id)]).toEqual(['succeeded', 1]);
    },
  );

  test.concurrent('ends with its cause once the outage outlasts `outage_wait`', async () => {
    const { id, call, approve, ended } = await start('impatient');
    await approve(() => trouble.set(`fact/${id}`, 503));
    expect(await ended()).toMatchObject({ status: 'denied', error: { details: { retryable: true } } });
    expect([sent('act', id), (await stack.operator.get(call)).fault]).toEqual([
      0,
      expect.stringMatching(/503/),
    ]);
  });

  test.concurrent('that was told to come back later is stopped by a switch meanwhile', async () => {
    const { id, session, approve, delayed, ended } = await start('gated', { act: [429, 3] });
    await approve();
    await delayed();
    await stack.operator.disable({ session: session.id });
    const before = sent('act', id);
    trouble.delete(`act/${id}`);
    expect((await ended()).error.code).toBe('tool_disabled');
    expect([sent('act', id), effects(id)]).toEqual([before, 0]);
  });

  test.concurrent('is put to people again if a key that approved it is revoked while it waits', async () => {
    const key = await stack.admin.createKey({ name: 'leaver', kind: 'approver' });
    const { id, session, call, delayed } = await start('gated');
    await eventually(async () => (await session.get(call)).status === 'pending_approval');
    const { digest } = await session.get(call);
    await stack.http.approver(key.token).approve({ id: call, digest });
    trouble.set(`fact/${id}`, 503);
    await voters[1].request('decide', { id: call, digest, verdict: 'approve', wait: '0' });
    await delayed();
    await stack.admin.request('revokeKey', { id: key.id });
    trouble.delete(`fact/${id}`);
    await eventually(async () => (await session.get(call)).status !== 'running');
    const { status, approval } = await stack.operator.get(call);
    expect([status, approval.votes, sent('act', id)]).toEqual(['pending_approval', [], 0]);
    expect(approval.asked_again).toMatch(/revoked/);
  });

  test.concurrent('is not denied by a suspension, which stops only new calls', async () => {
    const { id, session, approve, ended } = await start('suspended');
    await approve(async () => {
      for (let tries = 0; tries < 5; tries++) await session.call('suspended', { wrong: 1 });
    });
    expect([(await ended()).status, effects(id)]).toEqual(['succeeded', 1]);
    expect((await session.call('suspended', { id: 'new' })).error.code).toBe('tool_disabled');
  });
});

describe('a call that nobody approved', () => {
  test.concurrent('ends when its fact is down, says to retry, and is no loop', async () => {
    const session = await stack.session();
    trouble.set('fact/down', 503);
    const calls = await Promise.all(Array.from({ length: 6 }, () => session.call('checked', { id: 'down' })));
    for (const { error } of calls)
      expect(error).toMatchObject({
        code: 'policy_error',
        details: { retryable: true },
        suggestion: expect.stringMatching(/Retry/),
      });
    trouble.delete('fact/down');
    expect([(await session.call('checked', { id: 'down' })).status, effects('down')]).toEqual([
      'succeeded',
      1,
    ]);
  });

  test.concurrent('does not wait out a 429 that names no time, and five of them are no loop', async () => {
    const session = await stack.session();
    trouble.set('act/busy', 429);
    for (let tries = 0; tries < 6; tries++)
      expect((await session.call('pay', { id: 'busy' })).error).toMatchObject({
        code: 'unavailable',
        details: { retryable: true },
      });
    expect(sent('act', 'busy')).toBe(6);
  });

  test.concurrent.each([
    ['pay', 429],
    ['look', 429],
    ['look', 503],
  ])('%s waits for the Retry-After of a %i, and is told one that is too long', async (tool, status) => {
    const { id, delayed, ended } = await start(tool, { act: [status, 1] });
    await delayed();
    trouble.delete(`act/${id}`);
    expect([(await ended()).status, effects(id)]).toEqual(['succeeded', 1]);
    const long = await start(tool, { act: [status, 3600] });
    expect((await long.ended()).error).toMatchObject({
      details: { retry_after_seconds: 3600 },
      suggestion: expect.stringMatching(/3600 s/),
    });
    expect(sent('act', long.id)).toBe(1);
  });

  test.concurrent('gets its result although a fact of its result rule was away', async () => {
    const { id, ended } = await start('screened', { fact: 503 });
    await eventually(() => sent('fact', id) >= 2);
    trouble.delete(`fact/${id}`);
    expect([(await ended()).result, effects(id)]).toEqual([{ receipt: 'R-1' }, 1]);
  });
});

describe('an attempt whose outcome is unknown', () => {
  test.concurrent('of an idempotent tool is sent again for as long as the outage lasts', async () => {
    const { id, ended } = await start('again', { act: 503 });
    await eventually(() => sent('act', id) > 4);
    trouble.delete(`act/${id}`);
    expect([(await ended()).status, effects(id)]).toEqual(['succeeded', 1]);
  });

  test.concurrent('is in doubt, with an alert, past `outage_wait`', async () => {
    const { call, ended } = await start('again_briefly', { act: 503 });
    expect((await ended()).status).toBe('in_doubt');
    expect(await stack.sql('select kind from notices where call_id = $1', [call])).toEqual([
      { kind: 'in_doubt' },
    ]);
  });

  test.concurrent.each([
    ['a switch', 'again_switched', () => stack.operator.disable({ tool: 'again_switched' })],
    ['a revocation', 'again', ({ session }) => stack.admin.request('revokeSession', { id: session.id })],
    ['an operator', 'again', ({ call }) => stack.operator.cancel(call)],
  ])('is in doubt when %s stops it, and nothing more is sent', async (_, tool, stop) => {
    const started = await start(tool, { act: [503, 4] });
    await started.delayed();
    await stop(started);
    const before = sent('act', started.id);
    trouble.delete(`act/${started.id}`);
    await stack.temporal.workflow.getHandle(started.call).result();
    expect([(await stack.operator.get(started.call)).status, sent('act', started.id)]).toEqual([
      'in_doubt',
      before,
    ]);
  });

  test.concurrent('is not sent again when a switch overtakes its claim', async () => {
    const { id, session, call, delayed } = await start('again_overtaken', { act: [503, 3] });
    await delayed();
    const { store } = stack.gate;
    let before;
    await store.transact(async (tx) => {
      await tx.query('select from calls where id = $1 for update', [call]);
      const blocked =
        'select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))';
      await eventually(async () => (await tx.query(blocked)).length > 0);
      await stack.operator.disable({ session: session.id });
      before = sent('act', id);
    });
    await stack.temporal.workflow.getHandle(call).result();
    expect([(await stack.operator.get(call)).status, sent('act', id)]).toEqual(['in_doubt', before]);
  });

  test.concurrent('is failed, though given up for lost, when its worker then hears a refusal', async () => {
    let answer;
    const { id, call } = await start('pay', { act: new Promise((resolve) => (answer = resolve)) });
    await eventually(() => sent('act', id) > 0);
    await stack.sql(`update calls set state = 'in_doubt', revision = revision + 1 where id = $1`, [call]);
    answer([429, 1]);
    await stack.temporal.workflow.getHandle(call).result();
    expect([(await stack.operator.get(call)).status, sent('act', id)]).toEqual(['failed', 1]);
  });

  test.concurrent('waits for a reconcile hook that is away too', async () => {
    const { id, ended } = await start('reconciled', { act: 502, reconcile: 503 });
    await eventually(() => sent('reconcile', id) >= 2);
    trouble.delete(`reconcile/${id}`);
    expect([(await ended()).status, sent('act', id)]).toEqual(['succeeded', 1]);
  });

  test.concurrent(
    'of a SQL write is fenced, and then judged again: it runs, unless it was switched off',
    async () => {
      for (const switchOff of [false, true]) {
        const [id, session] = [`row-${switchOff}`, await stack.session()];
        const call = await session.call('insert', { id });
        let inserted = false;
        link.cutAt = (chunk) => (inserted ||= chunk.includes(id)) && chunk.includes('commit\0');
        await voters[0].request('decide', {
          id: call.id,
          digest: call.digest,
          verdict: 'approve',
          wait: '0',
        });
        await eventually(async () => link.down && (await stack.operator.get(call.id)).fault);
        if (switchOff) {
          await stack.operator.disable({ tool: 'insert' });
          await stack.admin.request('revokeSession', { id: session.id });
        }
        [link.cutAt, link.down] = [undefined, false];
        await stack.temporal.workflow.getHandle(call.id).result();
        const { rowCount } = await shop.query('select from log where id = $1', [id]);
        expect([(await stack.operator.get(call.id)).status, rowCount]).toEqual(
          switchOff ? ['denied', 0] : ['succeeded', 1],
        );
      }
    },
  );
});

describe('an undo', () => {
  test.concurrent('is sent again only if it says `idempotent` itself', async () => {
    const [once, again] = await Promise.all(
      ['again', 'again_undone'].map((tool) => start(tool, { undo: 502 })),
    );
    await Promise.all([once.ended(), again.ended()]);
    expect((await stack.operator.rollback({ call: once.call })).failed).toEqual([once.call]);
    const report = stack.operator.rollback({ call: again.call });
    await eventually(() => sent('undo', again.id) >= 2);
    trouble.delete(`undo/${again.id}`);
    expect([(await report).undone, sent('undo', once.id)]).toEqual([[again.call], 1]);
  });

  test.concurrent(
    'that was given up for lost can be tried again, once its worker hears a refusal',
    async () => {
      let answer;
      const { id, call, ended } = await start('pay', { undo: new Promise((resolve) => (answer = resolve)) });
      await ended();
      const report = stack.operator.rollback({ call });
      await eventually(() => sent('undo', id) > 0);
      await stack.sql(`update calls set undo_state = 'in_doubt', revision = revision + 1 where id = $1`, [
        call,
      ]);
      answer([429, 1]);
      expect((await report).failed).toEqual([call]);
      trouble.delete(`undo/${id}`);
      expect([(await stack.operator.rollback({ call })).undone, sent('undo', id)]).toEqual([[call], 2]);
    },
  );

  test.concurrent.each(['again', 'reconciled', 'pay'])(
    'of %s gets the result of an answer that was cut off',
    async (tool) => {
      const { id, call, ended } = await start(tool, { act: 'cut' });
      expect([(await ended()).status, sent('act', id)]).toEqual(['succeeded', tool === 'again' ? 2 : 1]);
      if (tool === 'pay')
        await stack.operator.settle(call, { outcome: 'succeeded', result: { receipt: 'R-1' } });
      await stack.operator.rollback({ call });
      expect(service.sent('undo', { id: call })[0].body.result).toEqual({ receipt: 'R-1' });
    },
  );
});

test.concurrent("previews that hang keep to their tool's slots, and hold up no other tool", async () => {
  let open;
  const hanging = new Promise((resolve) => (open = resolve));
  const session = await stack.session();
  const calls = await Promise.all(
    Array.from({ length: 16 }, () => start('narrow', { preview: hanging }, session)),
  );
  await Promise.any(calls.map(({ delayed }) => delayed()));
  expect((await (await start('look')).ended()).status).toBe('succeeded');
  expect(calls.filter(({ id }) => sent('preview', id) > 0)).toHaveLength(2);
  open();
  for (const { id, ended } of calls) expect([(await ended()).status, effects(id)]).toEqual(['succeeded', 1]);
});

test.concurrent('a call that no worker takes raises an alert, shows why, and can be cancelled', async () => {
  const { call } = await start('unserved');
  await eventually(async () => {
    await stack.sql('update calls set due_at = now() where id = $1', [call]);
    stack.gate.store.bus.announce('sweep');
    await sleep(200);
    return (
      (await stack.sql(`select from notices where call_id = $1 and kind = 'call_delayed'`, [call])).length > 0
    );
  });
  expect((await stack.operator.get(call)).fault).toMatch(/task queue nobody-polls-this/);
  expect((await stack.operator.cancel(call)).status).toBe('cancelled');
});

test.concurrent('a step that keeps failing raises an alert, shows why, and can be cancelled', async () => {
  const { id, call, ended } = await start('poisoned');
  await eventually(
    async () =>
      (await stack.sql(`select from notices where call_id = $1 and kind = 'call_delayed'`, [call])).length,
  );
  expect((await stack.operator.get(call)).fault).toMatch(/keeps failing.*poison/);
  await stack.operator.cancel(call);
  await stack.temporal.workflow.getHandle(call).result();
  expect([(await ended()).status, sent('act', id)]).toEqual(['cancelled', 0]);
});

test.concurrent('a rollback ends, with the reason, when no worker takes an undo', async () => {
  const { id, call, ended } = await start('deserted');
  await ended();
  writeFileSync(
    stack.settings.config,
    MANIFEST.replace('name: deserted', 'name: deserted, task_queue: nobody-polls-this'),
  );
  await stack.gate.policies.reload();
  const { failed, reasons } = await stack.operator.rollback({ call });
  expect([failed, reasons[call], sent('undo', id)]).toEqual([[call], expect.stringMatching(/no worker/), 0]);
});

test.concurrent(
  'very long timeouts work: 30 days is named at load, and a long read is a regular activity',
  async () => {
    expect(stack.gate.policies.current.warnings).toContainEqual(expect.stringMatching(/at most 24 days/));
    const [write, read] = await Promise.all(
      ['endless', 'long_look'].map((tool) => start(tool, { act: sleep(300) })),
    );
    expect([(await write.ended()).status, (await read.ended()).status]).toEqual(['succeeded', 'succeeded']);
    const { events } = await stack.temporal.workflow.getHandle(read.call).fetchHistory();
    expect(
      events.flatMap((event) => event.activityTaskScheduledEventAttributes?.activityType.name ?? []),
    ).toEqual(['read']);
  },
);

test.concurrent('what a tool or an undo answers while Postgres is away is not lost', async () => {
  const ledger = await startRelay(process.env.TEST_DATABASE_URL);
  const files = { 'key.txt': 'a-key-in-a-file' };
  const own = await startStack(MANIFEST, { env, files, worker: true, settings: { databaseUrl: ledger.url } });
  try {
    const session = await own.session();
    let release;
    const cut = new Promise((resolve) => (release = resolve));
    trouble
      .set(
        'undo/away-refused',
        cut.then(() => [429, 1]),
      )
      .set('undo/away-undone', cut)
      .set('act/away-write', cut);
    const [refused, undone] = await Promise.all(
      ['away-refused', 'away-undone'].map((id) => session.call('pay', { id })),
    );
    const rollbacks = await Promise.all(
      [refused, undone].map(({ id }) => own.operator.request('rollbackCall', { id, wait: '0' })),
    );
    const write = await session.request('startCall', {
      tool: 'traced',
      args: { id: 'away-write' },
      wait: '0',
    });
    await eventually(
      () => sent('undo', 'away-refused') && sent('undo', 'away-undone') && sent('act', 'away-write'),
    );

    ledger.cut();
    release();
    trouble.delete('undo/away-refused');
    await sleep(3000);
    ledger.down = false;
    await eventually(() => own.gate.store.check().then(() => true));
    const reports = await Promise.all(
      rollbacks.map(({ id }) => own.operator.request('getRollback', { id, wait: '45s' })),
    );
    expect(reports.map((report) => report.undone)).toEqual([[refused.id], [undone.id]]);
    expect([sent('undo', 'away-refused'), sent('undo', 'away-undone')]).toEqual([2, 1]);
    expect([(await session.wait(write.id)).result, effects('away-write')]).toEqual([{ receipt: 'R-1' }, 1]);
  } finally {
    await own.stop();
    ledger.stop();
  }
});

test.concurrent('a worker that loses Postgres stands aside, comes back, and exits when told to', async () => {
  const ledger = await startRelay(process.env.TEST_DATABASE_URL);
  try {
    const spawnOn = (url) => Object.assign(apart.processEnv, { DATABASE_URL: url }) && apart.spawnWorker();
    const [sick, well] = await Promise.all([spawnOn(ledger.url), spawnOn(process.env.TEST_DATABASE_URL)]);
    const session = await apart.session();
    const logged = (words) => eventually(() => apart.logs.some((line) => line.includes(words)));
    const payAll = async (name) => {
      const ids = Array.from({ length: 10 }, (_, n) => `${name}-${n}`);
      const calls = await Promise.all(ids.map((id) => session.call('pay', { id })));
      expect([calls.map(({ status }) => status), ids.map(effects)]).toEqual([
        Array(10).fill('succeeded'),
        Array(10).fill(1),
      ]);
    };

    ledger.cut();
    await payAll('cut');
    await logged('takes no calls until it can');
    ledger.down = false;
    await logged('can use Postgres again');
    well.kill('SIGTERM');
    await once(well, 'exit');
    await payAll('back');

    ledger.cut();
    await session.request('startCall', { tool: 'pay', args: { id: 'stranded' }, wait: '0' });
    sick.kill('SIGTERM');
    expect(await once(sick, 'exit')).toEqual([0, null]);
  } finally {
    ledger.stop();
  }
});

describe('a call that is judged while its workflow starts', () => {
  const EARLY = `
version: 1
roles: { agent: ['*'] }
facts:
  record: { http: { url: '\${URL}/fact/{args.id}' } }
tools:
  - { name: look, side_effect: read, arguments: { id: { type: string } }, authorization: record.ok, run: { http: { url: '\${URL}/act/{args.id}' } } }
`;
  let early: Stack;
  beforeAll(async () => {
    early = await startStack(EARLY, { env, worker: true });
    // Only once the server has granted an eager start is a call judged early.
    await (await early.session()).call('look', { id: 'first' });
  });
  afterAll(() => early?.stop());

  test('is not made if its session ends while the start is held up', async () => {
    const { workflows } = early.gate;
    const session = await early.session();
    workflows.start = async (...args) => {
      delete workflows.start;
      await eventually(() => sent('fact', 'ended') > 0);
      // In the store alone, as when a gateway dies before it has stopped the session's calls.
      await early.sql('update sessions set revoked_at = now()');
      await sleep(300);
      return workflows.start(...args);
    };
    await session.call('look', { id: 'ended' }).catch(() => undefined);
    const rows = await early.sql(
      `select state from calls where args->>'id' = 'ended' or request::text like '%ended%'`,
    );
    expect([rows, sent('act', 'ended')]).toEqual([[{ state: 'denied' }], 0]);
  });
});

test.concurrent(
  'a call that is put off just as its session is rolled back does not run afterwards',
  async () => {
    let refuse;
    const { id, call, session, delayed, approve } = await start('gated', {
      act: new Promise((resolve) => (refuse = resolve)),
    });
    await approve();
    await eventually(() => sent('act', id) === 1);
    // Waiting calls have been stopped by the time the plan is read.
    const { store } = stack.gate;
    const { query } = store;
    store.query = async (text, values) => {
      if (text.includes('c.undo_state, c.executed_at') && values[1] === session.id) {
        store.query = query;
        refuse([429, '60']);
        await delayed();
      }
      return query.call(store, text, values);
    };
    await stack.operator.rollback({ session: session.id });
    expect([store.query === query, (await session.get(call)).status, effects(id)]).toEqual([
      true,
      'cancelled',
      0,
    ]);
  },
);
