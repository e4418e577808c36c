import { connect, type Toolgate } from '../client/toolgate.js';
import { localDev } from '../dev/pointer.js';
import { UsageError } from './command.js';

export { leavePointer, localDev } from '../dev/pointer.js';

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
