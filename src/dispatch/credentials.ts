import { readFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Env, Settings } from '../config/settings.js';
import type { Log } from '../masking/log.js';
import { alwaysMask } from '../masking/redactor.js';
import { accessFor } from '../oauth/access.js';
import { OAuthProblem } from '../oauth/problem.js';
import { serviceFor } from '../policy/actions/services.js';
import { own } from '../policy/values/json.js';
import type { Action, Policy } from '../policy/policy.js';
import {
  claimEndedSecrets,
  expireSecret,
  forgetSecret,
  keepSecret,
  liveSecret,
  secretsOfFamily,
} from '../store/sessions/minted-secrets.js';
import type { Session } from '../store/sessions/sessions.js';
import { isShared } from '../store/accounts/accounts.js';
import type { Store } from '../store/store.js';
import { unavailable, type Invocation } from '../tools/invocation.js';
import { describeError, type Outcome } from '../tools/outcome.js';
import type { Backends } from './backends.js';

/** What it takes to run an action. Without a store, no secret can be minted and no account used. */
export interface Dispatcher {
  backends: Backends;
  env: Env;
  store?: Store;
  settings?: Settings;
}

export interface Credentials extends Pick<Invocation, 'bearer' | 'account'> {
  given: Secret[];
  /** The tokens of the account that is used. */
  tokens: string[];
  /** Secrets that it was not given, and could still echo. */
  others: string[];
}

interface Secret {
  name: string;
  value: string;
  /** Set for one that was minted. */
  id?: string;
}

/** A call that is approved after its session's token has expired still needs a key for a moment. */
const SHORTEST_LIFE_MS = 60_000;

/** Read at each use, so that a rotated file needs no restart. */
async function fromFile({ baseDir }: Policy, file: string): Promise<string> {
  return alwaysMask((await readFile(resolve(baseDir, file), 'utf8')).trim());
}

async function secretFor(
  { store, env }: Dispatcher,
  policy: Policy,
  session: Session,
  name: string,
  timeoutMs: number,
): Promise<Secret> {
  const spec = own(policy.manifest.secrets, name);
  if (spec) {
    const value = spec.file ? await fromFile(policy, spec.file) : own(env, spec.env ?? '');
    if (!value) throw new Error(`the secret ${name} is empty; set ${spec.env ?? spec.file}`);
    return { name, value };
  }
  if (!store)
    throw new Error(
      `the secret ${name} is minted for a session, and there is none here; give the fact inline`,
    );
  const live = await liveSecret(store, session.id, name, new Date(Date.now() + timeoutMs));
  if (live) return live;
  const ends = new Date(Math.max(session.expiresAt, Date.now() + timeoutMs + SHORTEST_LIFE_MS));
  const minted = await policy.minters
    .get(name)
    ?.mint({ id: session.id, principal: session.principal, agent: session.agent, expiresAt: ends });
  if (!minted?.value) throw new Error(`the provider of the secret ${name} gave no value`);
  const until = minted.expiresAt && minted.expiresAt < ends ? minted.expiresAt : ends;
  return { id: await keepSecret(store, session.id, name, minted.value, until), name, value: minted.value };
}

/** The secrets that it takes a look to know: those in files, and those minted for the session's family. */
export async function storedSecrets(
  { store }: Dispatcher,
  policy: Policy,
  { rootId }: Session,
): Promise<string[]> {
  const files = Object.values(policy.manifest.secrets).flatMap(({ file }) => file ?? []);
  const [minted, ...read] = await Promise.all([
    store && policy.minters.size > 0 ? secretsOfFamily(store, rootId) : [],
    ...files.map((file) => fromFile(policy, file).catch(() => '')),
  ]);
  return [...minted, ...read];
}

/**
 * The credential broker: an action gets the secrets that it names and its service's token, at the moment it runs, and no
 * others. `rejected` are those that have just been answered with 401. Otherwise, why there are none.
 */
export async function credentialsFor(
  deps: Dispatcher,
  { policy, session }: { policy: Policy; session: Session },
  { action, secrets, timeoutMs }: { action: Action; secrets: string[]; timeoutMs: number },
  signal: AbortSignal,
  rejected?: Credentials,
): Promise<Credentials | Outcome> {
  const { store, env, backends } = deps;
  const note = "The tool's credentials are not available.";
  const service = serviceFor(policy, action);
  try {
    for (const { id } of rejected?.given ?? []) if (id && store) await expireSecret(store, id);
    const [given, others] = await Promise.all([
      Promise.all(secrets.map((name) => secretFor(deps, policy, session, name, timeoutMs))),
      storedSecrets(deps, policy, session),
    ]);
    const auth = 'api' in action ? action.api?.auth : undefined;
    const ofClient =
      auth?.kind === 'oauth2' && (await backends.tokens.get(auth, valuesOf(given), rejected?.bearer));
    if (!service) return { given, others, tokens: [], bearer: ofClient || undefined };
    if (!store) throw new OAuthProblem('setup', 'there is no connected account here; give the fact inline');

    const asking = { rejected: rejected?.bearer, signal };
    const { account, grant } = (await accessFor({ store, env, policy, service }, session, asking)) ?? {};
    const missing = `The ${service.name} account is not connected.`;
    // An outage that is already over: the call is then judged again, and that is where it waits for the account.
    if (!account || !grant) return unavailable(missing, { note: missing, outage: true, retryAfterMs: 0 });
    const tokens = [grant.access, ...(grant.refresh ? [grant.refresh] : [])];
    // Searching every result for every user's tokens would cost each call more, the more users there are.
    if (isShared(account)) tokens.forEach(alwaysMask);
    const key = `${account.id} ${account.connectedAt?.getTime()}`;
    return { given, others, tokens, bearer: grant.access, account: key };
  } catch (error) {
    signal.throwIfAborted();
    if (!(error instanceof OAuthProblem)) return unavailable(describeError(error), { note, outage: true });
    const { kind, message, retryAfterMs } = error;
    const detail = service ? `the token for ${service.name} could not be had: ${message}` : message;
    return unavailable(detail, { note, outage: kind !== 'setup' || undefined, retryAfterMs });
  }
}

export function valuesOf(given: Secret[]): Record<string, string> {
  return Object.fromEntries(given.map(({ name, value }) => [name, value]));
}

export async function revokeEndedSecrets(store: Store, { minters }: Policy, log: Log): Promise<void> {
  if (minters.size === 0) return;
  for (const { id, name, value } of await claimEndedSecrets(store, [...minters.keys()])) {
    try {
      await minters.get(name)?.revoke?.(value);
      await forgetSecret(store, id);
    } catch {
      // The provider's error is left out: it may quote the key.
      log.warn({ secret: name }, 'a minted key could not be revoked; it will be tried again');
    }
  }
}
