import { spawn, spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { sandboxSchema } from '../../src/policy/manifest/sandbox.js';
import { underDocker } from '../../src/tools/sandbox/docker.js';
import { through } from '../support/dispatch.js';
import { openIsolated } from '../../src/tools/sandbox/function.js';
import { checkSandbox, openCommand } from '../../src/tools/sandbox/command.js';

// Every program here ends by itself within seconds and a few hundred megabytes, even if no cap holds.
const dist = (path) => new URL(`../../dist/${path}`, import.meta.url).href;
const isRoot = process.getuid() === 0;
const top = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'sandbox-test-')));
const baseDir = join(top, 'project');
const servers = [];

function write(path, text, mode = 0o644) {
  fs.mkdirSync(dirname(join(baseDir, path)), { recursive: true });
  fs.writeFileSync(join(baseDir, path), text, { mode });
}

async function serve(where) {
  const seen = [];
  const server = createServer((request, response) => {
    seen.push(request.headers.host);
    response.end('hello');
  });
  servers.push(server);
  await once(where ? server.listen(where) : server.listen(0, '127.0.0.1'), 'listening');
  return { seen, host: `127.0.0.1:${server.address().port}`, port: server.address().port };
}

function commandLines() {
  return fs.readdirSync('/proc').flatMap((pid) => {
    try {
      return /^\d+$/.test(pid) ? [fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8')] : [];
    } catch {
      return [];
    }
  });
}

async function until(condition) {
  for (const deadline = Date.now() + 20_000; !condition(); await new Promise((go) => setTimeout(go, 25))) {
    if (Date.now() > deadline) throw new Error(`never true: ${condition}`);
  }
}

/** A `sleep` that can be told from every other on the host by its duration. */
function sleeper() {
  const seconds = `40.${String(Math.random()).slice(2, 12)}`;
  return { seconds, count: () => commandLines().filter((line) => line === `sleep\0${seconds}\0`).length };
}

/** Runs `body` in a worker of its own, which has loaded Toolgate and then done `setUp`. */
function worker(setUp, body, prefix = []) {
  const script = `
    import { throughDoor } from '${dist('dispatch/door.js')}';
    import { openCommand, checkSandbox } from '${dist('tools/sandbox/command.js')}';
    import { sandboxSchema } from '${dist('policy/manifest/sandbox.js')}';
    const run = (job) => throughDoor({ timeoutMs: 60000, deadline: Date.now() + 60000 }, (signal, afterwards) =>
      openCommand({ ...job, sandbox: sandboxSchema.parse(job.sandbox), signal, afterwards }));
    ${setUp};
    console.log(JSON.stringify(await (${body})));`;
  const [program, ...args] = [...prefix, process.execPath, '--input-type=module'];
  const child = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  child.stdin.end(script);
  return { child, answer: async () => JSON.parse(Buffer.concat(await child.stdout.toArray()).toString()) };
}

const jobOf = (argv, sandbox = {}, more = {}) => ({ argv, output: 'text', sandbox, baseDir, ...more });
const run = (argv, sandbox = {}, more = {}) =>
  through(
    ({ signal, afterwards }) =>
      openCommand({ signal, afterwards, ...jobOf(argv, sandboxSchema.parse(sandbox), more) }),
    { timeoutMs: 60_000 },
  );
const sh = (script) => ['sh', '-c', script];
const node = (script) => ['node', '-e', script];
const printed = (stdout) => ({ kind: 'done', value: expect.objectContaining({ stdout }) });
const stoppedAt = (limit) => ({
  kind: 'failed',
  code: 'resource_limit',
  note: expect.stringContaining(limit),
});

beforeAll(() => {
  fs.chmodSync(top, 0o755);
  write('data/report.txt', 'figures');
  write('data/.env', 'KEY=planted');
  write('data/keys/server.pem', 'planted');
  write('private.txt', 'not given');
  write('hello.sh', '#!/bin/sh\necho "hello $1"', 0o755);
  fs.chmodSync(join(baseDir, 'data'), 0o777);
});

afterAll(() => {
  for (const server of servers) server.close().closeAllConnections();
  fs.rmSync(top, { recursive: true });
});

describe('sandbox settings', () => {
  test('sizes and times are read with their units, and the rest has defaults', () => {
    expect(sandboxSchema.parse({ memory: '1.5GiB', cpu: '2s', output: '64k' })).toEqual({
      ...{ engine: 'auto', memory: 1.5 * 2 ** 30, cpu: 2000, processes: 128 },
      ...{ output: 65536, temp: 64 * 2 ** 20, read: [], hosts: [] },
    });
  });

  test.each([
    [{ memory: 512 }, 'with its unit'],
    [{ memory: '1KB' }, 'from `16MB`'],
    [{ memroy: '1GB' }, 'memroy'],
    [{ hosts: ['https://example.com'] }, 'leave out the scheme'],
    [{ engine: 'bubblewrap', image: 'debian' }, 'runs no image'],
    [{ image: '--privileged' }, 'expected a Docker image'],
    [false, 'expected `none`'],
  ])('%j is refused with a reason', (settings, reason) => {
    expect(sandboxSchema.safeParse(settings).error.issues[0].message).toContain(reason);
  });
});

describe('a command', () => {
  test('gets its arguments as they are, with no shell', async () => {
    const text = `$(id); O'Brien & "Sons" *`;
    expect(await run(['./hello.sh', text])).toEqual({
      kind: 'done',
      value: { stdout: `hello ${text}\n`, stderr: '', exit_code: 0 },
    });
  });

  test('reads its input and can answer in JSON', async () => {
    const echo = (stdin) => run(['cat'], {}, { stdin, output: 'json' });
    expect(await echo('{"é": [1]}')).toEqual({ kind: 'done', value: { é: [1] } });
    expect(await echo('{"cut')).toMatchObject({ kind: 'unreadable' });
    expect(await run(['true'], {}, { stdin: 'x'.repeat(2 ** 21) })).toEqual(printed(''));
  });

  test('that fails has its standard error in the details only', async () => {
    const { detail, ...rest } = await run(sh('echo trace >&2; exit 3'));
    expect(detail).toContain('trace');
    expect(rest).toEqual({ kind: 'failed', code: 'tool_error', note: 'The command exited with status 3.' });
  });

  test.each([
    ['a missing program', ['no-such-program'], {}, {}, 'no-such-program'],
    ['a missing program and no sandbox', ['no-such-program'], 'none', {}, 'ENOENT'],
    ['a missing folder', ['true'], { read: ['./gone'] }, {}, 'does not exist'],
    ['a NUL in a variable', ['true'], {}, { env: { A: 'a\0--share-net' } }, 'NUL'],
    ['a loader variable', ['true'], {}, { env: { LD_PRELOAD: 'x.so' } }, 'LD_PRELOAD'],
    ['a deadline already past', ['true'], {}, { signal: AbortSignal.abort() }, 'before it started'],
  ])('with %s never starts', async (_, argv, sandbox, more, reason) => {
    const detail = expect.stringContaining(reason);
    expect(await run(argv, sandbox, more)).toEqual({ kind: 'failed', code: 'unavailable', detail });
  });

  test("has its own variables and none of the worker's", async () => {
    const { value } = await run(
      node('console.log(JSON.stringify(process.env))'),
      {},
      { env: { A: 'x\ny' }, output: 'json' },
    );
    expect(Object.keys(value).sort()).toEqual(['A', 'HOME', 'LANG', 'PATH', 'PWD', 'TMPDIR']);
    expect(value.A).toBe('x\ny');
  });

  test('can read a credential file only when given that very file', async () => {
    expect(await run(['cat', 'data/.env'], { read: ['data', 'data/.env'] })).toEqual(printed('KEY=planted'));
    const hidden = await run(['cat', 'data/report.txt'], { read: ['data'] }, { hide: ['data/report.txt'] });
    expect(hidden).toEqual(printed(''));
  });

  test('can read a private folder, or a linked one, that it is given', async () => {
    write('closed/a.txt', 'a');
    write('closed/.env', 'planted');
    fs.chmodSync(join(baseDir, 'closed'), 0o700);
    fs.symlinkSync('closed', join(baseDir, 'alias'));
    expect(await run(['cat', 'alias/a.txt', 'alias/.env', 'closed/.env'], { read: ['alias'] })).toEqual(
      printed('a'),
    );
  });

  test('cannot connect to a Unix socket in a folder that it may read', async () => {
    fs.mkdirSync(join(baseDir, 'sockets'));
    const { seen } = await serve(join(baseDir, 'sockets/app'));
    fs.chmodSync(join(baseDir, 'sockets/app'), 0o666);
    const outcome = await run(node("http.get({ socketPath: 'sockets/app' }, (r) => r.resume())"), {
      read: ['sockets'],
    });
    expect(outcome).toMatchObject({ kind: 'failed', detail: expect.stringContaining('ECONNREFUSED') });
    expect(seen).toEqual([]);
  });

  test('that is cut short may have had an effect only if it had a network', async () => {
    const flood = ['head', '-c', '100000', '/dev/zero'];
    expect(await run(flood, { output: '1KB' })).toMatchObject(stoppedAt('output limit of 1KB'));
    expect(await run(flood, { output: '1KB', hosts: ['127.0.0.1:1'] })).toMatchObject({ kind: 'unknown' });
  });

  test.each([
    'cannot allocate invoice',
    'allocation of seats failed',
    'cannot fork the repository',
    'out of memory cards',
  ])('that says "%s" and exits has failed, at no limit', async (words) => {
    const outcome = await run(sh(`echo ${words} >&2; exit 1`), { hosts: ['127.0.0.1:1'] });
    expect(outcome).toMatchObject({ kind: 'failed', code: 'tool_error' });
  });

  test('that prints Latin-1 gives an error, and not other text', async () => {
    expect(await run(['printf', 'caf\\351'])).toEqual({
      kind: 'unreadable',
      reason: expect.stringContaining('UTF-8'),
    });
    expect(await run(sh("printf 'caf\\351' | iconv -f latin1 -t utf-8"))).toEqual(printed('café'));
  });

  test('can copy and compare a repository that holds a credential file', async () => {
    write('repo/.npmrc', 'save-exact=true\n');
    write('repo/a.txt', 'a\n');
    for (const words of ['init', 'add']) spawnSync('git', [words, '.'], { cwd: join(baseDir, 'repo') });
    write('repo/a.txt', 'changed\n');
    const copy = sh('cp -r repo "$TMPDIR" && cd "$TMPDIR/repo" && cat .npmrc a.txt');
    expect(await run(copy, { read: ['repo'] })).toEqual(printed('changed\n'));
    const diff = ['git', '-C', 'repo', 'diff', '--name-only'];
    expect(await run(diff, { read: ['repo'] })).toEqual(printed('.npmrc\na.txt\n'));
    expect(await run(diff, { read: ['repo', 'repo/.npmrc'] })).toEqual(printed('a.txt\n'));
  });

  test("reaches its hosts, and no other, with Node's fetch", async () => {
    const [allowed, other] = [await serve(), await serve()];
    const get = ({ host }) =>
      run(node(`fetch('http://${host}/').then((r) => r.text()).then(console.log)`), {
        hosts: [allowed.host],
      });
    expect(await get(allowed)).toEqual(printed('hello\n'));
    await get(other);
    expect([allowed.seen, other.seen]).toEqual([[allowed.host], []]);
  });

  (fs.existsSync('/usr/bin/javac') ? test : test.skip)(
    "runs the system's Java, which reaches its hosts",
    async () => {
      const { host } = await serve();
      const body = `System.out.write(new java.net.URL("http://${host}/").openStream().readAllBytes()); System.out.flush();`;
      write('Get.java', `class Get { public static void main(String[] a) throws Exception { ${body} } }`);
      expect(await run(['java', '-Xmx128m', 'Get.java'], { read: ['Get.java'], hosts: [host] })).toEqual(
        printed('hello'),
      );
    },
  );

  test('does not share its process allowance with commands that run beside it', async () => {
    const outcomes = await Promise.all(
      [1, 2, 3, 4].map(() => run(sh('sleep 0.3 & sleep 0.3 & wait'), { processes: 3 })),
    );
    expect(outcomes).toEqual(Array(4).fill(printed('')));
  });

  test('reaches the allowed host through the proxy and no other, by any route', async () => {
    const [allowed, other] = [await serve(), await serve()];
    const script = `
      const { hostname: host, port } = new URL(process.env.HTTP_PROXY);
      const status = (options) => new Promise((done) => http.request({ agent: new http.Agent(), host, port, ...options })
        .on('response', (r) => done(r.statusCode)).on('connect', (r) => done(r.statusCode)).on('error', (e) => done(e.code)).end());
      Promise.all([
        status({ path: 'http://${allowed.host}/', headers: { host: 'another-site' } }),
        status({ method: 'CONNECT', path: '${allowed.host}' }),
        status({ path: 'http://${other.host}/' }),
        status({ path: 'http://${allowed.host}@${other.host}/' }),
        status({ method: 'CONNECT', path: '${other.host}' }),
        status({ port: ${other.port} }),
      ]).then((all) => { console.log(JSON.stringify(all)); process.exit(); });`;
    const outcome = await run(node(script), { hosts: [allowed.host] }, { output: 'json' });
    expect(outcome).toEqual({ kind: 'done', value: [200, 200, 403, 403, 403, 'ECONNREFUSED'] });
    expect([allowed.seen, other.seen]).toEqual([[allowed.host], []]);
  });
});

// The three ways in which a program gets its user. An ordinary user can try only the first.
const WORKERS = [
  ['an ordinary user', isRoot ? 'process.setgroups([]); process.setgid(4242); process.setuid(4242)' : '', []],
  ['root', '', []],
  ['root in a container', '', ['setpriv', '--bounding-set=-sys_admin,-sys_ptrace']],
].slice(0, isRoot ? 3 : 1);

describe.each(WORKERS)('when the worker is %s', (_, setUp, prefix) => {
  const fill = (megabytes) => `perl -e '$x = "x"; $x x= ${megabytes} << 20; sleep 10'`;
  const spin = `perl -e '1 while (times)[0] < 0.9'`;
  const countForks = `$n = 0; for (1..60) { $p = fork; last unless defined $p; unless ($p) { sleep 5; exit } $n++ } print $n`;
  let outcomes, server;

  beforeAll(async () => {
    server = await serve();
    const jobs = {
      read: jobOf(sh('ls . "$TMPDIR"; cat data/report.txt data/.env data/keys/server.pem'), {
        read: ['./data'],
      }),
      write: jobOf(
        sh(
          'for d in . data / /usr/bin /dev /etc "$TMPDIR"; do touch "$d/made" 2>/dev/null && echo "$d"; done',
        ),
        { read: ['./data'] },
      ),
      privileges: jobOf(sh('grep CapEff /proc/self/status; unshare --user true 2>/dev/null || echo refused')),
      connect: jobOf(node(`http.get('http://${server.host}', (r) => r.resume())`)),
      loop: jobOf(sh(`${spin} & ${spin} & ${spin} & wait`), { cpu: '500ms' }),
      allocate: jobOf(sh(`${fill(40)} & ${fill(40)} & wait`), { memory: '64MB' }),
      reserve: jobOf(node('Buffer.allocUnsafe(1e9)'), { memory: '32MB' }),
      fork: jobOf(['perl', '-e', 'for (1..60) { $p = fork; last if defined $p && !$p } sleep 10'], {
        processes: 8,
      }),
      temp: jobOf(sh('head -c 8000000 /dev/zero > "$TMPDIR/big"'), { temp: '1MB' }),
    };
    const unwatched = jobOf(['perl', '-e', countForks], { processes: 8 });
    const body = `(async (outcomes) => {
      for (const [name, job] of Object.entries(${JSON.stringify(jobs)})) outcomes[name] = await run(job);
      globalThis.setInterval = () => {};
      return { ...outcomes, unwatched: await run(${JSON.stringify(unwatched)}) };
    })({})`;
    outcomes = await worker(setUp, body, prefix).answer();
  });

  test('a program sees what it is given, less the credentials in it, and an empty temporary folder', () => {
    expect(outcomes.read).toEqual(printed('.:\ndata\n\n/tmp/scratch:\nfigures'));
  });

  test('a program can write only to its temporary folder', () => {
    expect(outcomes.write).toEqual(printed('/tmp/scratch\n'));
    expect(fs.existsSync(join(baseDir, 'data/made'))).toBe(false);
  });

  test('a program has no capabilities and cannot make a namespace', () => {
    expect(outcomes.privileges).toEqual(printed('CapEff:\t0000000000000000\nrefused\n'));
  });

  test("a program cannot reach a server on the host's loopback", () => {
    expect(outcomes.connect).toMatchObject({
      kind: 'failed',
      detail: expect.stringContaining('ECONNREFUSED'),
    });
    expect(server.seen).toEqual([]);
  });

  test.each([
    ['loop', 'CPU time limit of 0.5s'],
    ['allocate', 'memory limit of 64MB'],
    ['reserve', 'memory limit of 32MB'],
    ['fork', 'limit of 8 processes'],
    ['temp', 'temporary folder limit of 1MB'],
  ])('the program "%s" is stopped at its %s', (name, limit) => {
    expect(outcomes[name]).toMatchObject(stoppedAt(limit));
  });

  test('the kernel holds the process limit even when the worker is not watching', () => {
    expect(outcomes.unwatched).toEqual(printed(expect.stringMatching(/^[789]$/)));
  });
});

describe.each([[{}], ['none']])('with sandbox %j', (sandbox) => {
  test('the whole tree dies at the deadline, and no argv ever holds a secret', async () => {
    const [{ seconds, count }, deadline, secret] = [sleeper(), new AbortController(), randomUUID()];
    const argv = sh(`setsid sleep ${seconds} & (sleep ${seconds} &); sleep ${seconds}`);
    const outcome = run(argv, sandbox, { env: { TOKEN: secret }, signal: deadline.signal });
    await until(() => count() === 3);
    expect(commandLines().filter((line) => line.includes(secret))).toEqual([]);
    deadline.abort();
    expect(await outcome).toMatchObject({ kind: 'unknown', code: 'timeout' });
    await until(() => count() === 0);
  });

  test('the whole tree dies when the worker is killed', async () => {
    const { seconds, count } = sleeper();
    const { child } = worker(
      '',
      `run(${JSON.stringify(jobOf(sh(`sleep ${seconds} & sleep ${seconds}`), sandbox))})`,
    );
    // The keeper starts just after the program, and with no sandbox nothing covers the moment between the two.
    const isKept = () =>
      spawnSync('ps', ['-ww', '--ppid', `${child.pid}`, '-o', 'args=']).stdout.includes('keeper');
    await until(() => count() === 2 && isKept());
    child.kill('SIGKILL');
    await until(() => count() === 0);
  });

  test('what a program leaves in the background neither holds the call nor outlives it', async () => {
    const { seconds, count } = sleeper();
    expect(await run(sh(`sleep ${seconds} & echo done`), sandbox)).toEqual(printed('done\n'));
    await until(() => count() === 0);
  });
});

describe('the check at start-up', () => {
  test('passes here, and names a path that is missing', async () => {
    expect(await checkSandbox(sandboxSchema.parse({ read: ['data'] }), baseDir)).toBeUndefined();
    expect(await checkSandbox(sandboxSchema.parse({ read: ['gone'] }), baseDir)).toContain(
      'gone does not exist',
    );
  });

  test('with no engine says how to mend that, and nothing runs unconfined', async () => {
    const job = JSON.stringify(jobOf(['/usr/bin/touch', join(top, 'ran')]));
    const body = `Promise.all([checkSandbox(sandboxSchema.parse({})), checkSandbox('none'), run(${job})])`;
    const [problem, none, outcome] = await worker(`process.env.PATH = '${top}'`, body).answer();
    expect(problem).toMatch(/install the `bubblewrap` package.*install Docker.*`sandbox: none`/);
    expect([none, outcome.code, fs.existsSync(join(top, 'ran'))]).toEqual([null, 'unavailable', false]);
  });
});

// No engine runs these. They show what is asked of Docker, not that Docker does it.
describe('the Docker launch', () => {
  const plan = {
    argv: ['python3', '--version'],
    env: { TOKEN: 'planted', DOCKER_HOST: 'planted' },
    settings: sandboxSchema.parse({ image: 'python:3.13-slim', memory: '64MB', processes: 9 }),
    cwd: '/app',
    mounts: [
      { kind: 'empty_file', target: '/app/a,b/.env' },
      { kind: 'bind', source: '/app/a,b', target: '/app/a,b' },
      { kind: 'link', source: '/app/a,b', target: '/app/alias' },
    ],
  };
  const hasClient = spawnSync('docker', ['--version']).status === 0;

  test("keeps secrets out of the argv, and the tool's variables from steering the client", async () => {
    const { argv, env } = await underDocker(plan, top);
    expect(argv.join(' ')).not.toContain('planted');
    expect([env.TOKEN, env.DOCKER_HOST]).toEqual(['planted', process.env.DOCKER_HOST]);
  });

  (hasClient ? test : test.skip)(
    'is turned by the real client into a request for a confined container',
    async () => {
      let created;
      const engine = createServer(async (request, response) => {
        const body = Buffer.concat(await request.toArray()).toString();
        if (request.url.includes('/containers/create')) created = JSON.parse(body);
        response.writeHead(request.url.endsWith('_ping') ? 200 : 500, { 'Api-Version': '1.47' }).end();
      });
      servers.push(engine);
      await once(engine.listen(join(top, 'engine.sock')), 'listening');
      const { argv, env } = await underDocker(plan, top);
      const standIn = {
        DOCKER_HOST: `unix://${top}/engine.sock`,
        DOCKER_CONFIG: top,
        PATH: env.PATH,
        TOKEN: env.TOKEN,
      };
      await once(spawn(argv[0], argv.slice(1), { env: standIn, stdio: 'ignore' }), 'exit');

      expect(created).toMatchObject({
        ...{ Image: 'python:3.13-slim', Entrypoint: ['python3'], Cmd: ['--version'], WorkingDir: '/app' },
        Env: ['HOME=/tmp', 'TMPDIR=/tmp', 'DOCKER_HOST=planted', 'TOKEN=planted'],
        User: expect.not.stringMatching(/^0:/),
        HostConfig: {
          ...{ NetworkMode: 'none', ReadonlyRootfs: true, CapDrop: ['ALL'], AutoRemove: true },
          ...{ Memory: 2 ** 26, MemorySwap: 2 ** 26, PidsLimit: 10 },
          Mounts: [
            { Source: '/app/a,b', Target: '/app/a,b', ReadOnly: true },
            { Source: '/app/a,b', Target: '/app/alias', ReadOnly: true },
            { Source: '/dev/null', Target: '/app/a,b/.env' },
            { Source: '/dev/null', Target: '/app/alias/.env' },
          ],
        },
      });
    },
  );
});

describe('an isolated TypeScript tool', () => {
  const call = (tool, { sandbox = {}, ...more } = {}) =>
    runIsolated({
      ...{
        modulePath: join(baseDir, 'app/lib/tools.js'),
        tool,
        action: 'run',
        args: {},
        context: {},
        baseDir,
      },
      ...{ sandbox: sandboxSchema.parse(sandbox), signal: AbortSignal.timeout(60_000), ...more },
    });

  beforeAll(() => {
    write('app/package.json', '{"type": "module"}');
    write('app/twice.js', 'export const twice = (n) => n * 2;');
    write('app/.env', 'planted');
    write('app/.toolgate/secret', 'planted');
    write('app/.git/HEAD', 'planted');
    write('linked/index.js', 'exports.word = "linked";');
    fs.mkdirSync(join(baseDir, 'node_modules'));
    fs.symlinkSync('../linked', join(baseDir, 'node_modules/linked'));
    write(
      'app/lib/tools.js',
      `import * as fs from 'node:fs';
      import linked from 'linked';
      import { twice } from '../twice.js';
      const tool = (name, run, more) => ({ kind: 'toolgate.tool', name, run, ...more });
      const read = (path) => { try { return fs.readFileSync(path, 'utf8'); } catch { return ''; } };
      export const nothing = null;
      export const double = tool('double', ({ n }, { secrets, signal }) => {
        console.log('{"is":"value","value":0}');
        fs.writeSync(1, 'no line break');
        setInterval(() => {}, 1000);
        return [twice(n), linked.word, secrets.KEY, signal.aborted];
      }, { undo() {} });
      export default [
        tool('read', ({ paths }) => paths.map(read)),
        tool('refuse', () => { throw Object.assign(new Error('No such invoice.'), { name: 'ToolError' }); }),
        tool('bug', async () => { throw new TypeError('a bug'); }),
        tool('exit', () => process.exit(0)),
        tool('bigint', () => 1n),
        tool('hog', () => new Promise((done) => { const kept = Buffer.alloc(200e6, 1); setTimeout(() => done(kept.length), 10000); })),
        tool('get', ({ urls }) => Promise.all(urls.map((url) => fetch(url).then((r) => r.ok ? r.text() : 'refused', () => 'refused')))),
      ];`,
    );
  });

  test.each([[{}], ['none']])(
    'answers whatever it prints or leaves running (sandbox %j)',
    async (sandbox) => {
      const outcome = await call('double', { args: { n: 21 }, context: { secrets: { KEY: 'k' } }, sandbox });
      expect(outcome).toEqual({ kind: 'done', value: [42, 'linked', 'k', false] });
    },
  );

  test('reads its own project, but not the credentials, state or history in it, nor anything outside', async () => {
    const paths = ['app/package.json', 'app/.env', 'app/.toolgate/secret', 'app/.git/HEAD', 'private.txt'];
    expect((await call('read', { args: { paths } })).value).toEqual(['{"type": "module"}', '', '', '', '']);
  });

  test.each([
    ['double', 'undo', { kind: 'done', value: null }],
    ['double', 'preview', { kind: 'failed', code: 'unavailable' }],
    ['absent', 'run', { kind: 'failed', code: 'unavailable' }],
    ['refuse', 'run', { kind: 'failed', code: 'tool_error', said: 'No such invoice.' }],
    ['bug', 'run', { kind: 'unknown', detail: expect.stringContaining('TypeError: a bug') }],
    ['exit', 'run', { kind: 'unknown' }],
    ['bigint', 'run', { kind: 'done', value: '1' }],
  ])('%s.%s ends as it should', async (tool, action, expected) => {
    expect(await call(tool, { action })).toMatchObject(expected);
  });

  test('is held to the memory cap', async () => {
    expect(await call('hog', { sandbox: { memory: '64MB' } })).toMatchObject(
      stoppedAt('memory limit of 64MB'),
    );
  });

  test('can fetch from an allowed host only', async () => {
    const [allowed, other] = [await serve(), await serve()];
    const args = { urls: [`http://${allowed.host}/`, `http://${other.host}/`] };
    expect((await call('get', { args, sandbox: { hosts: [allowed.host] } })).value).toEqual([
      'hello',
      'refused',
    ]);
    expect(other.seen).toEqual([]);
  });
});

function runIsolated(call) {
  return through(({ afterwards }) => openIsolated({ ...call, afterwards }), { timeoutMs: 60_000 });
}
