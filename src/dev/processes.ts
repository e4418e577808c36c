import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** Process ids are reused, so a process is known by its id together with the moment it started. */
export interface ProcessIdentity {
  pid: number;
  started: string;
}

function startedOnLinux(pid: number): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    const [state, threads, startTicks] = [fields[0], Number(fields[17]), fields[19]];
    // A zombie holds its files and ports only until its last thread is gone.
    if (state === 'Z' && threads <= 1) return undefined;
    return `${readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()}/${startTicks}`;
  } catch {
    return undefined;
  }
}

function startedElsewhere(pid: number): string | undefined {
  const { stdout } =
    process.platform === 'win32'
      ? spawnSync('powershell', ['-NoProfile', '-Command', `(Get-Process -Id ${pid}).StartTime.Ticks`])
      : spawnSync('/bin/ps', ['-o', 'lstart=', '-p', String(pid)], { env: { LC_ALL: 'C', TZ: 'UTC' } });
  return stdout?.toString().trim() || undefined;
}

/** The identity of a running process, or nothing if there is none with this id. */
export function identify(pid: number): ProcessIdentity | undefined {
  const started = process.platform === 'linux' ? startedOnLinux(pid) : startedElsewhere(pid);
  return started === undefined ? undefined : { pid, started };
}

export function isRunning({ pid, started }: ProcessIdentity): boolean {
  return identify(pid)?.started === started;
}

/** Ends a process that is not our child, even a frozen one: with `signal` first, then with SIGKILL. */
export async function endProcess(target: ProcessIdentity, signal: NodeJS.Signals): Promise<void> {
  for (const next of [signal, 'SIGKILL']) {
    if (!isRunning(target)) return;
    try {
      process.kill(target.pid, process.platform === 'win32' ? 'SIGKILL' : next);
      process.kill(target.pid, 'SIGCONT');
    } catch {
      // Either it has just gone or it is not ours to end; the wait below tells which.
    }
    for (const deadline = Date.now() + 10_000; isRunning(target) && Date.now() < deadline;) await sleep(20);
  }
  if (isRunning(target)) {
    throw new Error(`Process ${target.pid}, left by an earlier run, cannot be ended; end it and try again.`);
  }
}
