import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { createServer, connect as connectTcp } from 'node:net';
import fc from 'fast-check';
import pino from 'pino';
import { startToolgate } from '../../src/runtime/start.js';
import { project, toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `version: 1
roles: { agent: ['*'] }
loop_breaker: false
tools:
  - &act
    name: act
    side_effect: write
    input_schema: { type: object }
    run: { http: { url: '\${URL}/act' } }
    undo: { http: { url: '\${URL}/undo' } }
  - { <<: *act, name: gated, approval: { when: 'true', quorum: 2 } }
  - { <<: *act, name: held, run: { http: { url: '\${URL}/held' } } }
  - { <<: *act, name: apart, task_queue: '\${QUEUE}' }
`;

let stack: Stack, service, session, env;
let release;

const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const post = async (body, { url = stack.url, token = session.token } = {}) => {
  const response = await fetch(`${url}/v1/calls`, {
    method: 'POST',
    body,
    headers: { authorization: `Bearer ${token}` },
  });
  return {
    http: response.status,
    retryAfter: response.headers.get('retry-after'),
    ...(await response.json()),
  };
};

beforeAll(async () => {
  service = await startService({
    act: ({ body }) => body,
    undo: () => ({}),
    held: () => new Promise((resolve) => (release = () => resolve({}))),
  });
  env = { URL: service.url, QUEUE: `apart-${process.pid}` };
  stack = await startStack(MANIFEST, { env, worker: true });
});
beforeEach(async () => (session = await stack.session()));
afterAll(() => Promise.all([stack?.stop(), service?.stop()]));

describe('a request body', () => {
  const clean = '{"tool": "act",\n"args": {"name": "Zoë"}}';
  test.each([
    ['with a byte-order mark', `\ufeff${clean}`],
    ['with CRLF and blank lines', `\r\n${clean.replace('\n', '\r\n\r\n')}\r\n`],
    ['in UTF-16', utf16(clean)],
    ['in big-endian UTF-16 with no mark', Buffer.from(clean, 'utf16le').swap16()],
  ])('%s means the same', async (_, body) => expect((await post(body)).result).toEqual({ name: 'Zoë' }));

  test.each([
    ['in a code page', Buffer.from(clean, 'latin1'), 400, /line 2 is not valid UTF-8/],
    ['cut off', '{"tool":"act","args":{', 400, /not complete, valid JSON/],
    ['a list', '[]', 400, /must be a JSON object/],
    ['empty', '', 400, /`tool` is missing/],
    ['with a misspelt key', '{"tool":"act","dryrun":true}', 400, /did you mean `dry_run`/],
    ['with a key twice', '{"tool":"gated","tool":"act"}', 400, /`tool` is given twice/],
    [
      'with arguments over the limit',
      JSON.stringify({ tool: 'act', args: { a: 'x'.repeat(1 << 20) } }),
      413,
      /1 MiB/,
    ],
    ['far over the limit', JSON.stringify({ tool: 'act', args: { a: 'x'.repeat(3 << 20) } }), 413, /1 MiB/],
    [
      'with arguments too deep',
      `{"tool":"act","args":${'{"a":'.repeat(65)}1${'}'.repeat(65)}}`,
      200,
      /64 levels/,
    ],
    [
      'with arguments far too deep',
      `{"tool":"act","args":{"a":${'['.repeat(400_000)}${']'.repeat(400_000)}}}`,
      200,
      /64 levels/,
    ],
    [
      'with a number that would change',
      '{"tool":"act","args":{"id":12345678901234567890}}',
      200,
      /cannot be held exactly/,
    ],
  ])('%s gets a clear error and runs nothing', async (_, body, http, message) => {
    const before = service.requests.length;
    expect(await post(body)).toMatchObject({ http, error: { message: expect.stringMatching(message) } });
    expect(service.requests.length).toBe(before);
  });

  test('with arguments just inside the limits runs', async () => {
    expect((await post(`{"tool":"act","args":${'{"a":'.repeat(64)}1${'}'.repeat(64)}}`)).status).toBe(
      'succeeded',
    );
    expect((await session.call('act', { a: 'x'.repeat((1 << 20) - 8) })).status).toBe('succeeded');
  });
});

describe('files', () => {
  const manifest =
    "version: 1\nroles: { agent: [t] }\ntools:\n  - name: t\n    side_effect: destructive\n    arguments: { name: { type: string } }\n    constraints: [name == 'Zoë']\n";
  const calls = ['Zoë', 'Zoe']
    .map((name) => JSON.stringify({ role: 'agent', principal: { id: 'u1' }, tool: 't', args: { name } }))
    .join('\n');
  const check = async (config, lines = calls) => {
    const cwd = project({ 'toolgate.yaml': config, 'calls.jsonl': lines });
    return toolgate(['check', 'calls.jsonl'], {
      cwd,
      env: { NODE_OPTIONS: '--max-old-space-size=256' },
    }).finally(() => rmSync(cwd, { recursive: true }));
  };
  const verdicts = ({ stdout }) =>
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).decision);

  test.each([
    [
      'a byte-order mark, CRLF, blank lines and capitals',
      (text) => `\ufeff\r\n${text.replaceAll('\n', '\r\n\r\n').replace('destructive', 'Destructive')}`,
    ],
    ['UTF-16', utf16],
  ])('with %s give the same verdicts', async (_, save) => {
    expect(verdicts(await check(save(manifest), save(calls)))).toEqual(['require_approval', 'deny']);
  });

  const bomb = Array.from(
    { length: 12 },
    (_, n) => `a${n}: &a${n} [${Array(9).fill(n ? `*a${n - 1}` : 'x')}]`,
  ).join('\n');
  test.each([
    ['in a code page', Buffer.from(manifest, 'latin1'), /line 7 is not valid UTF-8; save it as UTF-8/],
    ['over 5 MiB', `${manifest}#${'x'.repeat(6 << 20)}`, /over the limit of 5 MiB/],
    ['whose aliases multiply', `version: 1\n${bomb}`, /aliases expand past the limit/],
    [
      'whose aliases repeat a long text',
      `version: 1\na: &a ${'x'.repeat(1 << 20)}\nb: [${Array(5000).fill('*a')}]`,
      /aliases expand past the limit/,
    ],
    ['whose alias holds itself', 'version: 1\na: &a [*a]', /aliases expand past the limit/],
    ['nested without end', `version: 1\na: ${'['.repeat(2_000_000)}`, /nested more than/],
    ['of a million tiny values', `version: 1\na: [${'1,'.repeat(2_000_000)}]`, /limit of .* values/],
  ])('a manifest %s is refused under a memory cap', async (_, config, message) => {
    expect(await check(config)).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  });

  test('a bad line among calls is named, and keeps its place as a denial', async () => {
    const answer = await check(manifest, `{"role":\n${calls}`);
    expect(verdicts(answer)).toEqual(['deny', 'require_approval', 'deny']);
    expect(answer).toMatchObject({ code: 1, stderr: expect.stringMatching(/^calls.jsonl:1: /) });
  });
});

test('any sequence of votes, edits, retries and stops leaves a call where the rules say', async () => {
  const approvers = await Promise.all(['a', 'b'].map((name) => stack.approver(name)));
  const move = fc.tuple(
    fc.constantFrom(
      'approve',
      'approve',
      'approve',
      'edit',
      'stale',
      'retry',
      'reject',
      'cancel',
      'disable',
      'rollback',
    ),
    fc.nat(1),
  );
  const property = fc.asyncProperty(fc.array(move, { minLength: 3, maxLength: 8 }), async (moves) => {
    const agent = await stack.session();
    const start = () => agent.call('gated', { n: 0 }, { idempotencyKey: 'k' });
    let call = await start();
    const model = { status: 'pending_approval', votes: new Set(), n: 0 };
    for (const [name, who] of moves) {
      const open = model.status === 'pending_approval';
      const make = {
        approve: () => approvers[who].approve(call),
        edit: () => approvers[who].approve(call, { args: { n: model.n + 1 } }),
        stale: () => approvers[who].approve({ ...call, digest: 'old' }),
        retry: start,
        reject: () => approvers[who].reject(call),
        cancel: () => agent.cancel(call.id),
        disable: () => stack.operator.disable({ session: agent.id }),
        rollback: () => stack.operator.rollback({ session: agent.id }),
      }[name];
      await make().catch((error) => expect([error.status, open && name !== 'stale']).toEqual([409, false]));

      if (open && name === 'edit') Object.assign(model, { votes: new Set([who]), n: model.n + 1 });
      if (open && name === 'approve' && model.votes.add(who).size === 2) model.status = 'succeeded';
      if (open)
        model.status =
          { reject: 'rejected', cancel: 'cancelled', disable: 'denied', rollback: 'cancelled' }[name] ??
          model.status;
      else if (name === 'rollback' && model.status === 'succeeded') model.status = 'rolled_back';
      call = await agent.get(call.id);
      expect(call.status).toBe(model.status);
    }
    expect(service.sent('act', call).map(({ body }) => body)).toEqual(
      ['succeeded', 'rolled_back'].includes(model.status) ? [{ n: model.n }] : [],
    );
    expect(service.sent('undo', call)).toHaveLength(model.status === 'rolled_back' ? 1 : 0);
  });
  await fc.assert(property, { seed: 20260101, numRuns: 30 });
});

test('a tool with its own task queue runs only on the workers of that queue', async () => {
  const call = await session.request('startCall', { tool: 'apart', wait: '500ms' });
  expect([call.status, service.sent('act', call).length]).toEqual(['running', 0]);
  await stack.spawnWorker('--task-queue', env.QUEUE);
  expect((await session.wait(call)).status).toBe('succeeded');
  expect((await stack.operator.rollback({ call: call.id })).undone).toEqual([call.id]);
});

test('a worker that gets SIGTERM finishes its effect before it exits', async () => {
  const apart = await startStack(MANIFEST, { env, worker: false });
  try {
    const [worker, agent] = await Promise.all([apart.spawnWorker(), apart.session()]);
    const calling = agent.call('held');
    await eventually(() => release);
    const exited = once(worker, 'exit');
    worker.kill('SIGTERM');
    setTimeout(release, 1000);
    expect([(await calling).status, await exited]).toEqual(['succeeded', [0, null]]);
  } finally {
    release = undefined;
    await apart.stop();
  }
});

describe('a gateway in trouble', () => {
  const log = pino({ level: 'silent' });

  /** A relay to one of the real servers, which can be cut. */
  async function relay(address) {
    const sockets = new Set();
    const server = createServer((inbound) => {
      const outbound = connectTcp(Number(address.split(':')[1]), '127.0.0.1');
      for (const socket of [inbound, outbound]) sockets.add(socket.on('error', () => undefined));
      inbound.pipe(outbound).pipe(inbound);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return {
      address: `127.0.0.1:${server.address().port}`,
      cut: () => (server.close(), sockets.forEach((socket) => socket.destroy())),
    };
  }

  test('can be stopped while it is still retrying Temporal, and leaves no retry behind', async () => {
    const { settings } = stack;
    const line = await relay(settings.temporal.address);
    const temporal = { ...settings.temporal, address: line.address };
    const cutOff = await startToolgate({ ...settings, temporal }, { log });
    line.cut();
    const asking = cutOff.gate.workflows.client.workflowService.getSystemInfo({}).catch((error) => error);
    await new Promise((resolve) => setTimeout(resolve, 300));
    await cutOff.stop();
    expect((await asking).message).toMatch(/UNAVAILABLE/);
  });

  test.each(['temporal', 'postgres'])(
    'that loses %s answers 503, runs nothing, and leaves the key free',
    async (part) => {
      const { settings } = stack;
      const host = part === 'temporal' ? settings.temporal.address : new URL(settings.databaseUrl).host;
      const line = await relay(host);
      const through =
        part === 'temporal'
          ? { temporal: { ...settings.temporal, address: line.address } }
          : { databaseUrl: settings.databaseUrl.replace(host, line.address) };
      const cutOff = await startToolgate({ ...settings, ...through }, { gateway: { port: 0 }, log });
      try {
        line.cut();
        const body = JSON.stringify({ tool: 'act', args: { part }, idempotency_key: 'k' });
        const sent = () => service.sent('act').filter((request) => request.body.part === part).length;
        expect(await post(body, cutOff)).toMatchObject({
          http: 503,
          retryAfter: '1',
          error: { code: 'unavailable' },
        });
        expect(await (await fetch(`${cutOff.url}/readyz`)).json()).toMatchObject({
          status: 'unavailable',
          [part]: false,
        });
        expect([sent(), (await post(body)).status, sent()]).toEqual([0, 'succeeded', 1]);
      } finally {
        await cutOff.stop();
      }
    },
  );
});

test('a gateway whose database has refused a write for a full disk is not ready until one works', async () => {
  const { schema } = stack.settings;
  // Postgres's own error for it, from inserts and from this gateway's new tables.
  await stack.sql(
    `create function full_row() returns trigger language plpgsql as $$ begin raise disk_full; end $$`,
  );
  await stack.sql(`create function full_table() returns event_trigger language plpgsql as $$ begin
    if current_schema() = '${schema}' then raise disk_full; end if; end $$`);
  await stack.sql(`create trigger is_full before insert on calls for each row execute function full_row()`);
  await stack.sql(
    `create event trigger ${schema} on ddl_command_start when tag in ('CREATE TABLE AS') execute function full_table()`,
  );
  const ready = async () => (await fetch(`${stack.url}/readyz`)).status;
  try {
    expect([(await post('{"tool":"act"}')).http, await ready()]).toEqual([503, 503]);
  } finally {
    await stack.sql(`drop function full_row, full_table cascade`);
  }
  expect(await ready()).toBe(200);
});
