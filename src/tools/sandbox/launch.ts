import { chmod, chown, mkdtemp, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { constants, tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { SandboxSettings } from '../../policy/manifest/sandbox.js';
import type { Opened } from '../invocation.js';
import { MAX_RESULT_BYTES, type Outcome } from '../outcome.js';
import { underBubblewrap } from './bubblewrap.js';
import { underDocker } from './docker.js';
import { openEgress } from './egress.js';
import { chooseEngine, type Engine } from './engine.js';
import { NOBODY } from './identity.js';
import type { Cap, Ending, Job, Launch, Plan } from './job.js';
import { supervise } from './supervise.js';
import { viewOf } from './view.js';

/** Toolgate's own folder, whether this file runs from src/ or from dist/. */
export const PACKAGE_ROOT = resolve(fileURLToPath(import.meta.url), '../../../..');
const [BRIDGE, PROXY] = ['/run/toolgate/bridge.mjs', '/run/toolgate/proxy.sock'];
/** The loader would apply these to the programs that set the sandbox up, before the limits are in place. */
const LOADER_SETTING = /^(LD_\w+|GCONV_PATH|GLIBC_TUNABLES)$/;
/**
 * A program that a kernel limit refused fails in its own words, which are the only sign of which it was.
 * They must not match an application's own, such as `cannot allocate invoice` or `cannot fork the repository`.
 */
const COMPLAINTS: [Cap, RegExp][] = [
  ['temp', /No space left on device/i],
  [
    'processes',
    /can(no|')t fork(?! [a-z])|fork: (retry|resource temp|cannot allocate)|unable to create (new )?native thread|can't start new thread|spawn\S* .*EAGAIN|(pthread|uv_thread)_create/i,
  ],
  [
    'memory',
    /MemoryError|out of memory(?! (?!in |at |during |while |when )[a-z])|cannot allocate (memory|vector of|\d+ bytes)|memory exhausted|bad_alloc|(memory|array buffer) allocation (of \d+ bytes )?failed|allocation failed - |insufficient memory for the Java/i,
  ],
];

function checkJob({ argv, env = {}, sandbox }: Job): void {
  if (!argv[0]) throw new Error('`argv` names no program');
  if (argv.some((item) => item.includes('\0'))) throw new Error('an item of `argv` holds a NUL character');
  for (const [name, value] of Object.entries(env)) {
    if (!/^[a-z_]\w*$/i.test(name)) throw new Error(`${JSON.stringify(name)} cannot be a variable's name`);
    // Options reach bubblewrap separated by NUL, so one in a value would start an option of its own.
    if (value.includes('\0')) throw new Error(`the variable ${name} holds a NUL character`);
    if (sandbox !== 'none' && LOADER_SETTING.test(name)) {
      throw new Error(`${name} cannot be set in \`env\`; begin \`argv\` with [env, ${name}=...]`);
    }
  }
}

/** A program that the manifest names by its path is given to the sandbox without being listed in `read`. */
async function programFile(program: string, cwd: string): Promise<string[]> {
  const path = resolve(cwd, program);
  if (!program.includes('/') || /^\/(usr\/(local\/)?)?s?bin\//.test(path)) return [];
  const found = await stat(path).catch(() => undefined);
  return found?.isFile() && found.mode & 0o111 ? [path] : [];
}

function throughProxy(plan: Plan, socket: string): Plan {
  const built = (name: string): string => join(PACKAGE_ROOT, 'dist/tools/sandbox', name);
  const undici = dirname(createRequire(import.meta.url).resolve('undici/package.json'));
  return {
    ...plan,
    argv: ['node', BRIDGE, PROXY, ...plan.argv],
    mounts: [
      ...plan.mounts,
      { kind: 'bind', source: built('bridge.js'), target: BRIDGE },
      { kind: 'bind', source: built('proxied-fetch.js'), target: '/run/toolgate/fetch.mjs' },
      { kind: 'bind', source: undici, target: '/run/toolgate/node_modules/undici' },
      { kind: 'bind', source: socket, target: PROXY },
    ],
  };
}

/** An engine reports a signal, a limit and its own failure all as exit codes. */
function explained(ending: Ending, engine: Engine): Ending {
  if (ending.how !== 'exited' || ending.code === 0) return ending;
  const { code, stdout, stderr } = ending;
  const signal = Object.entries(constants.signals).find(([, number]) => number === code - 128)?.[0];
  if (!stdout && /^(bwrap|setpriv|prlimit|docker|toolgate-bridge): /.test(stderr)) {
    return { how: 'not_started', reason: 'the sandbox could not run it', stdout, stderr };
  }
  const complaint = COMPLAINTS.find(([, words]) => words.test(stderr.slice(-8192)))?.[0];
  const killedFor = signal === 'SIGKILL' && engine === 'docker' ? 'memory' : undefined;
  const cap = signal === 'SIGXCPU' ? 'cpu' : (complaint ?? killedFor);
  if (cap) return { how: 'capped', cap, stdout, stderr };
  if (engine === 'docker' && code === 125) return { how: 'crashed', reason: 'Docker failed', stdout, stderr };
  return signal ? { how: 'crashed', reason: `killed by ${signal}`, stdout, stderr } : ending;
}

type Start = () => Promise<Ending>;

async function prepareConfined(job: Job, settings: SandboxSettings): Promise<Start> {
  const engine = await chooseEngine(settings);
  const cwd = await realpath(job.baseDir);
  const given = [
    ...settings.read.map((path) => resolve(cwd, path)),
    ...(await programFile(job.argv[0] ?? '', cwd)),
  ];
  const mounts = await viewOf(given, job.hide?.map((path) => resolve(cwd, path)) ?? []);
  let plan: Plan = { argv: job.argv, env: job.env ?? {}, settings, cwd, mounts };
  const options = { stdin: job.stdin, maxOutput: settings.output, signal: job.signal };
  const blanks = mounts.some(({ kind }) => kind === 'empty_file');
  const starting =
    (launch: Launch): Start =>
    async () =>
      explained(await supervise(launch, options), engine);
  if (engine === 'bubblewrap' && settings.hosts.length === 0 && !blanks)
    return starting(underBubblewrap(plan));

  const scratch = await mkdtemp(join(tmpdir(), 'toolgate-'));
  job.afterwards(() => rm(scratch, { recursive: true, force: true }));
  if (blanks) {
    plan.emptyFile = join(scratch, 'empty');
    await writeFile(plan.emptyFile, '');
    await chmod(plan.emptyFile, 0o666);
  }
  if (settings.hosts.length > 0) {
    job.afterwards(await openEgress(join(scratch, 'proxy.sock'), settings.hosts));
    plan = throughProxy(plan, join(scratch, 'proxy.sock'));
  }
  const launch = engine === 'docker' ? await underDocker(plan, scratch) : underBubblewrap(plan);
  if (launch.uid === NOBODY) await chown(scratch, 0, NOBODY).then(() => chmod(scratch, 0o710));
  return starting(launch);
}

async function prepare(job: Job): Promise<Start> {
  checkJob(job);
  if (job.sandbox !== 'none') return prepareConfined(job, job.sandbox);
  const env = { PATH: process.env.PATH, TMPDIR: tmpdir(), LANG: 'C.UTF-8', ...job.env };
  const options = { stdin: job.stdin, maxOutput: MAX_RESULT_BYTES, signal: job.signal };
  return () => supervise({ argv: job.argv, env, cwd: job.baseDir }, options);
}

/** Gets a job's sandbox ready, and gives the way to start it. Neither throws. */
export function openJob(job: Job, outcomeOf: (ending: Ending) => Outcome): Promise<Opened> {
  const notStarted = ({ message }: Error): Outcome =>
    outcomeOf({ how: 'not_started', reason: message, stdout: '', stderr: '' });
  return prepare(job).then(
    (start) => ({ kind: 'open', send: () => start().then(outcomeOf, notStarted) }),
    notStarted,
  );
}
