import type { Log } from '../masking/log.js';
import type { Policies } from '../config/policies.js';
import type { Settings } from '../config/settings.js';
import type { Key } from '../store/sessions/keys.js';
import type { Session } from '../store/sessions/sessions.js';
import type { Store } from '../store/store.js';
import type { Workflows } from '../temporal/workflows.js';
import type { OperationName, Output, Parsed } from '../api/index.js';
import { ToolgateError } from '../api/error.js';

/** What the direct client and the gateway work with. */
export interface Gate {
  settings: Settings;
  store: Store;
  policies: Policies;
  workflows: Workflows;
  log: Log;
}

/** Whose token a request carries. */
export interface Actor extends Pick<Key, 'id' | 'name' | 'groups'> {
  kind: Key['kind'] | 'admin' | 'session' | 'principal';
  session?: Session;
  /** Set when an issuer or an operator reaches only sessions of these roles. See `ROLE_LIMITS`. */
  roles?: string[];
  /** What a signed-in operator is outside their `roles`. */
  otherwise?: 'approver' | 'principal';
  /** For an issuer's key that replaces another or was replaced: the ids of all those keys, with its own. */
  line?: string[];
  /** For a person who signed in through the provider: the principals that their own access tokens were given. */
  principalIds?: string[];
  /** The developer in the console of `toolgate dev`, who may confirm for any principal. */
  playsAnyone?: boolean;
}

export interface RequestContext {
  gate: Gate;
  actor: Actor;
  /** Aborts when the caller has gone, which ends any wait. It never stops a call. */
  signal?: AbortSignal;
}

export type Handlers<Names extends OperationName> = {
  [Name in Names]: (input: Parsed<Name>, context: RequestContext) => Promise<Output<Name>>;
};

/** No one request waits longer than this. */
export const LONGEST_WAIT_MS = 120_000;

/** The keys whose sessions an issuer reaches. */
export function issuersOf({ id, line }: Actor): string[] {
  return line?.length ? line : [id];
}

export function sessionOf({ session }: Actor): Session {
  if (!session) throw new ToolgateError(403, 'forbidden', 'This needs a session token.');
  return session;
}
