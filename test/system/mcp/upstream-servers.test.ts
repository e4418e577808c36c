import { execFile } from 'node:child_process';
import { appendFileSync, copyFileSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { toolgate } from '../../support/project.js';
import { eventually } from '../../support/service.js';
import { startStack } from '../../support/stack.js';
import {
  approver,
  forgetRemoteSession,
  inDir,
  logOf,
  MANIFEST,
  open,
  remote,
  scripted,
  sentWith,
  stack,
  text,
  tool,
} from './setup.js';

describe('upstream servers', () => {
  test('other tools serve as preview and undo, and get the path that was checked', async () => {
    const session = await stack.session();
    const waiting = await session.call('odd__change', { path: 'docs/a.txt' });
    expect(waiting.preview.content).toEqual([text('rehearse')]);
    await session.wait(await approver.approve(waiting));
    expect((await stack.operator.rollback({ session: session.id })).undone).toEqual([waiting.id]);
    expect(logOf('odd').filter((entry) => entry.tool === 'revert')).toEqual([
      {
        tool: 'revert',
        args: { file: inDir('docs/a.txt'), was: 'change' },
        _meta: { 'toolgate/idempotency_key': `${waiting.id}:undo` },
      },
    ]);
  });

  test("a local server starts in the manifest's folder with a clean environment, and cannot echo its secret", async () => {
    const { result } = await (await stack.session()).call('odd__look', { env: true });
    const { env, cwd } = JSON.parse(result.content[0].text);
    expect(cwd).toBe(realpathSync(stack.dir));
    expect(env).toMatchObject({ MODE: 'plain', API_TOKEN: '[secret]' });
    expect(env).not.toHaveProperty('TEST_DATABASE_URL');
  });

  test('a server that dies in a write leaves it in doubt, fails calls promptly, and comes back with back-off', async () => {
    const session = await stack.session();
    writeFileSync(inDir('frail.broken'), '');
    expect((await session.call('frail__write', { die: true, mark: 'dies' })).status).toBe('in_doubt');
    const starts = await eventually(() => {
      const times = logOf('frail').flatMap(({ started }) => started ?? []);
      return times.length >= 4 && times;
    });
    expect(starts[2] - starts[1]).toBeGreaterThanOrEqual(500);
    expect(starts[3] - starts[2]).toBeGreaterThanOrEqual(1000);
    const refused = await session.call('frail__write', { mark: 'down' });
    expect(refused).toMatchObject({ status: 'failed', error: { code: 'unavailable' } });
    expect((await stack.operator.request('getCall', { id: refused.id })).fault).toContain('licence file');

    rmSync(inDir('frail.broken'));
    await eventually(async () => (await session.call('frail__write')).status === 'succeeded');
    expect(logOf('frail').flatMap(({ args }) => args?.mark ?? [])).toEqual(['dies']);
  });

  test('a remote server of the current revision gets its headers, and its result suits an earlier client', async () => {
    expect((await (await open()).call('current__hello')).structuredContent).toEqual({ result: [1, 2] });
    expect(remote.sent('current').at(-1).headers.authorization).toBe('Bearer remote-token-1');
  });

  test('a remote server that has forgotten its session is asked again, but not one that may have acted', async () => {
    const session = await stack.session();
    forgetRemoteSession();
    expect((await session.call('earlier__hello')).result.structuredContent).toEqual({
      id: '9007199254740993',
    });
    expect((await session.call('earlier__hello', { status: 403 })).status).toBe('failed');
    expect((await session.call('earlier__hello', { status: 502 })).status).toBe('in_doubt');
    expect(remote.requests.filter(({ body }) => body?.params?.arguments?.status === 502)).toHaveLength(1);
  });

  test.each(['SIGTERM', 'SIGKILL'])(
    'a stubborn server and its child end with a worker that gets %s',
    async (signal) => {
      const manifest = `version: 1\nmcp_servers:\n  s: ${scripted('s', 'stubborn')} }`;
      const alone = await startStack(manifest, {
        worker: false,
        files: { 's.json': JSON.stringify([tool('one')]) },
      });
      try {
        const worker = await alone.spawnWorker();
        expect(await alone.sql('select name from catalogue')).toEqual([{ name: 's__one' }]);
        const [{ pids }] = logOf('s', alone.dir);
        const running = () =>
          new Promise<number>((resolve) =>
            execFile('ps', ['-o', 'stat=', '-p', pids.join()], (_, states) =>
              resolve(states.match(/^\s*[^Z\s]/gm)?.length ?? 0),
            ),
          );
        expect(await running()).toBe(2);
        worker.kill(signal);
        await eventually(async () => (await running()) === 0);
      } finally {
        await alone.stop();
      }
    },
  );

  test.each([
    ['another server', ['"moving"]', '"moved"]'], 'moved'],
    ['another project', ['PLATFORM', 'BILLING'], 'moving'],
  ])(
    'a call that waits is put to people again when its server entry names %s',
    async (_, [from, to], log) => {
      const load = (manifest) => {
        writeFileSync(inDir('toolgate.yaml'), manifest);
        return stack.gate.policies.reload();
      };
      copyFileSync(inDir('moving.json'), inDir('moved.json'));
      appendFileSync(inDir('moved.log'), '{}\n');
      const before = MANIFEST.replace('"moving"]', '$&, env: { JIRA_PROJECT_KEY: PLATFORM }');
      await load(before);
      const session = await stack.session();
      const received = () =>
        ['moving', 'moved'].filter((name) => sentWith(name, 'pay', session.id).length > 0);
      const waiting = await session.call('moving__pay', { mark: session.id });
      await load(before.replace(from, to));
      const again = await approver.approve(waiting);
      expect([again.status, received()]).toEqual(['pending_approval', []]);
      expect(again.approval.asked_again).toMatch(/system/);
      expect([(await session.wait(await approver.approve(again))).status, received()]).toEqual([
        'succeeded',
        [log],
      ]);
    },
  );

  test('a server that is added to the manifest is discovered with no restart, and is in no role', async () => {
    writeFileSync(inDir('late.json'), JSON.stringify([tool('get_one')]));
    writeFileSync(
      inDir('toolgate.yaml'),
      MANIFEST.replace('mcp_servers:', `mcp_servers:\n  late: ${scripted('late')} }`),
    );
    const found = await eventually(async () =>
      (await stack.operator.catalogue()).tools.find(({ server }) => server === 'late'),
    );
    expect(found.roles).toEqual([]);
    const { stdout } = await toolgate(['propose', '--json'], { cwd: stack.dir, env: stack.processEnv });
    const effects = Object.fromEntries(
      JSON.parse(stdout).proposals.map((one) => [one.name, one.side_effect.value]),
    );
    expect(effects).toMatchObject({
      late__get_one: 'read',
      files__edit_file: 'destructive',
      files__create_directory: 'write',
    });
    expect(effects).not.toHaveProperty('files__write_file');
  });
});

test('the manifest that `init` writes runs as it is', async () => {
  await toolgate(['init', '--config', 'new/toolgate.yaml'], { cwd: stack.dir });
  const env = { TOOLGATE_DEV_DATABASE_URL: process.env.TEST_DATABASE_URL };
  const fresh = await startStack(readFileSync(inDir('new/toolgate.yaml'), 'utf8'), { env });
  try {
    const session = await fresh.session({ principal: { id: 'customer-1' } });
    expect((await session.call('get_order', { order_id: 'A-1' })).result.rows).toMatchObject([
      { paid_cents: 4200 },
    ]);
    const waiting = await session.call('refund_order', { order_id: 'A-1', cents: 2500 });
    const done = await session.wait(await (await fresh.approver()).approve(waiting));
    expect(done.result.rows).toEqual([{ order_id: 'A-1', refunded_cents: 2500 }]);
    expect((await fresh.operator.rollback({ call: done.id })).undone).toEqual([done.id]);
  } finally {
    await fresh.stop();
  }
});
