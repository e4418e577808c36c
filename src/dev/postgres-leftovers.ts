import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { endProcess, identify, type ProcessIdentity } from './processes.js';

/** Every Postgres process has its cluster as its working folder. Only Linux lets us see that. */
function processesIn(cluster: string): ProcessIdentity[] {
  if (process.platform !== 'linux' || !fs.existsSync(cluster)) return [];
  const folder = fs.realpathSync(cluster);
  return fs.readdirSync('/proc').flatMap((pid) => {
    if (!/^\d+$/.test(pid)) return [];
    try {
      const identity = identify(Number(pid));
      const ours =
        fs.readlinkSync(`/proc/${pid}/cwd`) === folder &&
        basename(fs.readlinkSync(`/proc/${pid}/exe`)).startsWith('postgres');
      return ours && identity ? [identity] : [];
    } catch {
      return [];
    }
  });
}

/**
 * Clears what a killed Postgres leaves in the way of the next: busy or frozen back ends, which outlive it,
 * and its lock file. Call it only while holding the folder's claim.
 */
export async function clearLeftovers(cluster: string): Promise<void> {
  const lockFile = join(cluster, 'postmaster.pid');
  const holder = fs.existsSync(lockFile) ? parseInt(fs.readFileSync(lockFile, 'utf8'), 10) : NaN;
  const found = processesIn(cluster);
  if (found.some(({ pid }) => pid === holder)) {
    throw new Error(
      `${cluster} is in use by a Postgres started elsewhere (process ${holder}); stop it first.`,
    );
  }
  await Promise.all(found.map((backEnd) => endProcess(backEnd, 'SIGKILL')));
  // Postgres would take a zombie, or a stranger that now has the same id, for a running server.
  if (process.platform === 'linux') fs.rmSync(lockFile, { force: true });
}
