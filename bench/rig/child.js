import { fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const PROBE = new URL('probe.js', import.meta.url).href;
const STOP_MS = 10_000;

/**
 * Runs a Node program with the probe loaded, and waits for the line of JSON that says it is ready.
 * `ask(method, ...args)` calls a method of the probe, or one that the program has added to it.
 */
export async function startChild(rig, name, program, args, env = {}) {
  const logFile = join(rig.dir, `${name}.log`);
  const log = openSync(logFile, 'a');
  const child = fork(fileURLToPath(program), args, {
    cwd: rig.dir,
    // Nothing else is inherited, so no setting in the user's shell can send traces or calls elsewhere.
    env: { PATH: process.env.PATH, NODE_ENV: 'production', ...env },
    execArgv: ['--expose-gc', '--import', PROBE],
    stdio: ['ignore', 'pipe', log, 'ipc'],
  });
  closeSync(log);

  let stopping = false;
  const exited = once(child, 'exit');
  void exited.then(([code, signal]) => {
    if (stopping) return;
    const tail = readFileSync(logFile, 'utf8').slice(-3000);
    rig.fail(new Error(`${name} ended with ${signal ?? code}. Its log ends:\n${tail}`));
  }, rig.fail);
  const stop = rig.defer(async () => {
    stopping = true;
    child.kill('SIGTERM');
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_MS);
    await exited;
    clearTimeout(timer);
  });

  const waiting = new Map();
  let asked = 0;
  child.on('message', ({ id, ...answer }) => {
    waiting.get(id)(answer);
    waiting.delete(id);
  });
  const ask = (method, ...args) =>
    new Promise((resolve, reject) => {
      const id = asked++;
      waiting.set(id, ({ value, error }) =>
        error ? reject(new Error(`${name}: ${error}`)) : resolve(value),
      );
      child.send({ id, method, args }, (error) => error && reject(error));
    });

  const ready = await new Promise((resolve) => {
    createInterface({ input: child.stdout }).on('line', (line) => line.startsWith('{') && resolve(line));
  });
  return { ready: JSON.parse(ready), ask, stop };
}
