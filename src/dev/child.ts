import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FolderClaim } from './folder-claim.js';

export interface ChildOptions {
  /** What errors call it. */
  name: string;
  command: [string, ...string[]];
  cwd: string;
  env?: Record<string, string>;
  user?: { uid: number; gid: number };
  logFile: string;
  claim: FolderClaim;
  /** Asks it to shut down. SIGKILL follows if it does not. */
  stopSignal: NodeJS.Signals;
  /** Ends it at once when this process dies. */
  orphanSignal: NodeJS.Signals;
}

export interface Child {
  pid: number;
  /** Resolves when it has ended, for whatever reason. */
  ended: Promise<{ succeeded: boolean; asked: boolean; error: Error }>;
  /** Retries `probe` until it resolves. If the child ends or takes too long, stops it and throws. */
  until(probe: () => Promise<unknown>): Promise<void>;
  stop(): Promise<void>;
}

/** A server that is ready for use. */
export interface RunningServer {
  pid: number;
  port: number;
  /** Resolves if the server dies without being asked to. It can then be started again on its folder. */
  exited: Promise<Error>;
  /** Resolves once its processes are gone, even frozen ones. Safe to call again. */
  stop(): Promise<void>;
}

const READY_MS = 90_000;
const STOP_MS = 10_000;
const LOG_BYTES = 10 * 1024 * 1024;

// The parent's environment holds secrets, and TEMPORAL_* and PG* settings meant for other servers.
const INHERITED = /^(PATH|HOME|USERPROFILE|APPDATA|SYSTEMROOT|COMSPEC|TEMP|TMP|LD_LIBRARY_PATH)$/i;

/** A shell that waits on a pipe from this process. The pipe closes however we die, SIGKILL included. */
function watchOver(pid: number, signal: NodeJS.Signals): () => Promise<unknown> {
  // On Windows, Node puts children in a job that the system ends with their parent.
  if (process.platform === 'win32') return () => Promise.resolve();
  const script = 'read _; kill -s "$1" "$2"; kill -s CONT "$2"';
  const watcher = spawn('/bin/sh', ['-c', script, 'toolgate-watcher', signal.slice(3), String(pid)], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
    cwd: '/',
    env: {},
  });
  const gone = once(watcher, 'exit').catch(() => undefined);
  return () => {
    watcher.kill('SIGKILL');
    return gone;
  };
}

/**
 * Holds a command back until a line arrives on its input. If we die before we have recorded it and set a
 * watcher on it, no line comes, and it never runs.
 */
function behindGate(command: [string, ...string[]]): [string, ...string[]] {
  if (process.platform === 'win32') return command;
  return ['/bin/sh', '-c', 'read _ && exec "$@" </dev/null', 'sh', ...command];
}

function logSince(logFile: string, offset: number): string {
  if (!fs.existsSync(logFile)) return '';
  return fs.readFileSync(logFile).subarray(offset).subarray(-1500).toString().trim();
}

/** Starts a process that dies with this one, and that Ctrl-C in the terminal does not reach. */
export async function startChild(options: ChildOptions): Promise<Child> {
  const { name, command, logFile } = options;
  const tooLong = (fs.statSync(logFile, { throwIfNoEntry: false })?.size ?? 0) > LOG_BYTES;
  const log = fs.openSync(logFile, tooLong ? 'w' : 'a', 0o600);
  const offset = fs.fstatSync(log).size;
  const inherited = Object.entries(process.env).filter(([key]) => INHERITED.test(key));
  const [file, ...args] = behindGate(command);
  const child = spawn(file, args, {
    ...options.user,
    cwd: options.cwd,
    env: { ...Object.fromEntries(inherited), ...options.env },
    stdio: ['pipe', log, log],
    detached: process.platform !== 'win32',
    windowsHide: true,
  });
  fs.closeSync(log);
  const { pid } = child;
  if (pid === undefined) {
    const [cause] = (await once(child, 'error')) as [Error];
    throw new Error(`${name} could not be started from ${command[0]}: ${cause.message}`, { cause });
  }
  const dismissWatcher = watchOver(pid, options.orphanSignal);

  const failure = (what: string) =>
    new Error(`${name} ${what}. From ${logFile}:\n${logSince(logFile, offset)}`);
  const isAlive = () => child.exitCode === null && child.signalCode === null;
  let asked = false;
  const ended = once(child, 'exit').then(async () => {
    const error = failure(`ended with ${child.signalCode ?? `exit code ${child.exitCode}`}`);
    const ending = { succeeded: child.exitCode === 0, asked, error };
    await dismissWatcher();
    return ending;
  });

  async function stop(): Promise<void> {
    if (!asked) {
      asked = true;
      child.kill(options.stopSignal);
      if (process.platform !== 'win32') child.kill('SIGCONT');
    }
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_MS);
    await ended;
    clearTimeout(timer);
  }

  async function until(probe: () => Promise<unknown>): Promise<void> {
    for (const deadline = Date.now() + READY_MS; isAlive(); await sleep(40)) {
      try {
        await probe();
        return;
      } catch (error) {
        if (Date.now() < deadline) continue;
        await stop();
        throw failure(`was not ready after ${READY_MS / 1000} s (${String(error)})`);
      }
    }
    throw (await ended).error;
  }

  try {
    options.claim.recordChild(pid);
  } catch (error) {
    await stop();
    throw error;
  }
  // If it is already gone, `ended` says why.
  child.stdin?.on('error', () => undefined).end('\n');
  return { pid, ended, until, stop };
}

/** Presents a ready child as a server, and runs `cleanUp` once it has ended either way. */
export function asServer(child: Child, port: number, cleanUp: () => void | Promise<void>): RunningServer {
  const cleaned = child.ended.then(cleanUp);
  return {
    pid: child.pid,
    port,
    exited: new Promise((resolve) => {
      void Promise.allSettled([cleaned]).then(async () => {
        const { asked, error } = await child.ended;
        if (!asked) resolve(error);
      });
    }),
    stop: () => child.stop().then(() => cleaned),
  };
}
