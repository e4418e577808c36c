import { ProtocolError, SdkHttpError } from '@modelcontextprotocol/client';
import type { ServerState } from '../../policy/actions/mcp-states.js';
import { signsOf, type Signs } from '../../outbound/status.js';
import type { Connection } from './connection.js';

/** Why a server cannot be used. */
export interface Trouble {
  state: ServerState;
  /** For operators. It may quote the server. */
  reason: string;
  signs: Signs;
}

/** Thrown for a call of which nothing was sent. */
export class ServerUnusable extends Error {
  constructor(readonly trouble: Trouble) {
    super(trouble.reason);
  }
}

/** No wait mends a missing program, a wrong URL or header, or a certificate. */
const LASTING = /^(ENOENT|EACCES|ENOTDIR|ERR_INVALID_\w+|UND_ERR_INVALID_ARG|TOOLGATE_BAD_PROXY)$|CERT/;

function reasonOf(error: unknown, connection?: Connection): string {
  const { message, cause } = error as Error;
  return [message, (cause as Error | undefined)?.message, connection?.lastWords].filter(Boolean).join('; ');
}

export function outage(reason: string): Trouble {
  return { state: 'down', reason, signs: { outage: true } };
}

function adviceFor(challenge: string, account: Connection['account']): string {
  if (!account)
    return /resource_metadata=|insufficient_scope/.test(challenge)
      ? 'it wants an OAuth token; give it `oauth`, or put one in its `headers`'
      : 'it wants other credentials; check its `headers`';
  if (challenge.includes('insufficient_scope'))
    return `it wants a wider \`scope\` under \`oauth\`, and says: ${challenge.slice(0, 500)}`;
  return account === 'listing'
    ? 'it lists its tools only to an account; an operator connects the shared one with `toolgate accounts --connect`'
    : "it refuses the account's token";
}

function refusal({ status, data }: SdkHttpError, reason: string, connection?: Connection): Trouble {
  const { retryAfter, challenge = '' } = data as { retryAfter?: string; challenge?: string };
  const signs = signsOf(status, retryAfter);
  if (signs.outage) return { state: 'down', reason, signs };
  if (status !== 401 && status !== 403)
    return { state: status < 500 ? 'misconfigured' : 'down', reason, signs };
  const advice = adviceFor(challenge, connection?.account);
  return { state: 'unauthorized', reason: `${advice} (${reason})`, signs };
}

/** What an error in reaching a server says about it. */
export function troubleOf(error: unknown, connection?: Connection): Trouble {
  if (error instanceof ServerUnusable) return error.trouble;
  const reason = reasonOf(error, connection);
  if (error instanceof SdkHttpError) return refusal(error, reason, connection);
  if (error instanceof ProtocolError) return { state: 'down', reason, signs: {} };
  const { code, cause } = error as { code?: unknown; cause?: { code?: unknown } };
  const lasting = LASTING.test(String(cause?.code ?? code));
  return lasting ? { state: 'misconfigured', reason, signs: {} } : outage(reason);
}
