import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { connect, type Toolgate } from '../client/toolgate.js';
import { UsageError } from './command.js';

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

export interface Connected {
  toolgate: Toolgate;
  url: string;
  token: string;
  /** Set when the token is the admin token of a `dev` in this folder. */
  dev: boolean;
}

/** The gateway in TOOLGATE_URL and TOOLGATE_TOKEN, or else the `dev` that was started in this folder. */
export function findGateway(): Connected {
  const { TOOLGATE_URL: givenUrl, TOOLGATE_TOKEN: givenToken } = process.env;
  const local = localDev();
  const url = givenUrl || local?.url;
  // The local admin token is never sent to another gateway.
  const token = givenToken || (url === local?.url ? local?.admin_token : undefined);
  if (!url)
    throw new Error(
      'No gateway found. Set TOOLGATE_URL and TOOLGATE_TOKEN, or run `toolgate dev` in this folder.',
    );
  if (!token) throw new UsageError('Set TOOLGATE_TOKEN as well as TOOLGATE_URL.');
  return { toolgate: connect(url), url, token, dev: !givenToken };
}
