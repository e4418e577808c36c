import type { Json } from '../policy/values/json.js';
import type { NoticeKind } from '../policy/manifest/notifications.js';

/** A notice as it leaves Toolgate, with personal data and secrets masked. Any text in `data` may be an agent's. */
export interface Message {
  /** The same on every attempt. */
  id: string;
  type: NoticeKind;
  timestamp: string;
  data: {
    message: string;
    url?: string;
    call?: string;
    session?: string;
    tool?: string;
    status?: string;
    groups: string[];
    expires_at?: string;
    held_back?: number;
    by?: 'principal' | 'both';
    summary?: Json;
    principal?: Json;
    agent?: Json;
    args?: Json;
    reason?: Json;
    rules?: Json[];
    affected?: number;
  };
}

/** `problem` goes into logs and Temporal's history, so it is in Toolgate's own words and never quotes a URL or a server. */
export type Sent =
  | { sent: true; problem?: string }
  | {
      sent: false;
      problem: string;
      final?: boolean;
      retryAfterMs?: number;
      /** Addresses that have the message, and that another attempt must leave out. */
      reached?: string[];
    };

export const SEND_TIMEOUT_MS = 15_000;

/** An error's message can quote a URL that is itself the credential. Its code cannot. */
export function codeOf(error: unknown): string {
  const { code, name } = Object(error) as NodeJS.ErrnoException;
  return [code, name].find((word) => typeof word === 'string' && /^\w{1,40}$/.test(word)) ?? 'Error';
}
