import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { promisify } from 'node:util';
import { sandboxSchema, type SandboxSettings } from '../../policy/manifest/sandbox.js';
import { underBubblewrap } from './bubblewrap.js';
import { DEFAULT_IMAGE } from './docker.js';
import { supervise } from './supervise.js';

export type Engine = 'bubblewrap' | 'docker';

const PROBE_MS = 20_000;
const firstLine = (text: string): string => text.trim().split('\n')[0] ?? '';

/** Starts a real sandbox, since an installed `bwrap` is often one that the host does not let run. */
async function bubblewrapProblem(): Promise<string | undefined> {
  if (process.platform !== 'linux') return 'it runs only on Linux';
  if (!existsSync(`/proc/${process.pid}/task/${process.pid}/children`)) {
    return "this kernel does not list a process's children (CONFIG_PROC_CHILDREN), so caps cannot be measured";
  }
  try {
    const settings = sandboxSchema.parse({}) as SandboxSettings;
    const launch = underBubblewrap({ argv: ['true'], env: {}, settings, cwd: '/', mounts: [] });
    const ending = await supervise(launch, { maxOutput: 65_536, signal: AbortSignal.timeout(PROBE_MS) });
    if (ending.how === 'exited' && ending.code === 0) return undefined;
    return (
      `a trial run failed (${firstLine(ending.stderr) || ending.how}); it needs bubblewrap 0.8 or later, ` +
      'util-linux, and a host that lets this user make user namespaces'
    );
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    return code === 'ENOENT' ? '`bwrap` is not on PATH; install the `bubblewrap` package' : message;
  }
}

async function dockerProblem(image: string): Promise<string | undefined> {
  try {
    await promisify(execFile)('docker', ['image', 'inspect', '--format={{.Id}}', image], {
      timeout: PROBE_MS,
    });
    return undefined;
  } catch (error) {
    const { code, stderr = '' } = error as { code?: unknown; stderr?: string };
    if (code === 'ENOENT') return '`docker` is not on PATH; install Docker';
    if (/no such image/i.test(stderr)) return `the image is missing; run \`docker pull ${image}\``;
    return `no engine answered (${firstLine(stderr) || 'timed out'}); start Docker`;
  }
}

/** Only success is kept, so that a host that has been mended needs no restart. */
const working = new Map<string, Promise<string | undefined>>();

async function problemWith(engine: Engine, image = DEFAULT_IMAGE): Promise<string | undefined> {
  const key = engine === 'docker' ? `docker ${image}` : engine;
  if (!working.has(key)) working.set(key, engine === 'docker' ? dockerProblem(image) : bubblewrapProblem());
  const problem = await working.get(key);
  if (problem) working.delete(key);
  return problem;
}

/** The first engine that the settings allow and that works here. Throws why none does. */
export async function chooseEngine({ engine, image }: SandboxSettings): Promise<Engine> {
  const automatic: Engine[] = image ? ['docker'] : ['bubblewrap', 'docker'];
  const problems: string[] = [];
  for (const candidate of engine === 'auto' ? automatic : [engine]) {
    const problem = await problemWith(candidate, image);
    if (!problem) return candidate;
    problems.push(`${candidate}: ${problem}.`);
  }
  throw new Error(
    `No sandbox is available. ${problems.join(' ')} To run the tool with no isolation, say \`sandbox: none\`.`,
  );
}
