import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';

export interface DevInfo {
  url: string;
  admin_token: string;
  temporal_address: string;
  temporal_ui: string;
  database_url: string;
  /** Where its secret is kept. */
  data_dir: string;
}

const POINTER = '.toolgate/dev.json';

/** Lets commands run in this folder find a `dev`. Returns the function that takes that back. */
export function leavePointer(info: DevInfo): () => void {
  const file = resolve(POINTER);
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(resolve(dirname(file), '.gitignore'), '*\n');
    writeFileSync(file, JSON.stringify(info), { mode: 0o600 });
  } catch {
    // The folder is read-only; TOOLGATE_URL and TOOLGATE_TOKEN still work.
  }
  return () => void (localDev()?.url === info.url && rmSync(file, { force: true }));
}

export function localDev(): DevInfo | undefined {
  try {
    return JSON.parse(readFileSync(POINTER, 'utf8')) as DevInfo;
  } catch {
    return undefined;
  }
}
