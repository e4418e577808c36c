import { randomInt, randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { endProcess, identify, isRunning } from './processes.js';

const Identity = z.object({ pid: z.int().min(1), started: z.string() });
const ClaimRecord = z.object({ owner: Identity, child: Identity.optional() });
type ClaimRecord = z.infer<typeof ClaimRecord>;

/** The sole right to run one kind of server on a data folder. It lapses when its owner dies. */
export interface FolderClaim {
  /** Notes the process now working in the folder, so that a later start can end it if it outlives us. */
  recordChild(pid: number): void;
  release: () => void;
}

function readClaim(path: string): ClaimRecord | undefined {
  try {
    return ClaimRecord.parse(JSON.parse(fs.readFileSync(path, 'utf8')));
  } catch {
    // Released since it was listed, or emptied by a power cut.
    return undefined;
  }
}

function writeClaim(path: string, record: Partial<ClaimRecord>): void {
  fs.writeFileSync(`${path}.partial`, JSON.stringify(record));
  fs.renameSync(`${path}.partial`, path);
}

/**
 * Claims `dataDir` for `server`, and ends with `orphanSignal` whatever a dead owner left running there.
 *
 * Each contender writes a file of its own and then looks for others. Two may both step back and try again,
 * but two can never both win, as they could when taking over one stale lock file.
 */
export async function claimFolder(
  dataDir: string,
  server: string,
  orphanSignal: NodeJS.Signals,
): Promise<FolderClaim> {
  const folder = join(dataDir, 'claims', server);
  fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
  const mine = join(folder, `${randomUUID()}.json`);
  const owner = identify(process.pid);
  const release = () => fs.rmSync(mine, { force: true });

  for (let attempt = 1; ; attempt++) {
    writeClaim(mine, { owner });
    const others = fs
      .readdirSync(folder)
      .map((name) => join(folder, name))
      .filter((path) => path !== mine && path.endsWith('.json'))
      .map((path) => ({ path, record: readClaim(path) }));
    const rival = others.find(({ record }) => record && isRunning(record.owner))?.record;

    if (!rival) {
      try {
        for (const { path, record } of others) {
          if (!record) continue;
          if (record.child) await endProcess(record.child, orphanSignal);
          fs.rmSync(path, { force: true });
        }
      } catch (error) {
        release();
        throw error;
      }
      return { recordChild: (pid) => writeClaim(mine, { owner, child: identify(pid) }), release };
    }

    release();
    if (attempt === 10) {
      throw new Error(
        `${dataDir} is in use by process ${rival.owner.pid}; stop it, or use another data folder.`,
      );
    }
    await sleep(randomInt(20, 150));
  }
}
