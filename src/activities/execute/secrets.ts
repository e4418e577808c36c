import { readFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { LRUCache } from 'lru-cache';
import { own } from '../../policy/values/json.js';
import { credentialsInUrl } from '../../policy/manifest/variables.js';
import type { Policy } from '../../policy/policy.js';
import {
  claimEndedSecrets,
  forgetSecret,
  keepSecret,
  liveSecret,
  secretsOfFamily,
} from '../../store/sessions/minted-secrets.js';
import type { Session } from '../../store/sessions/sessions.js';
import { createScrubber } from '../../tools/scrub.js';
import type { Dependencies, Dispatcher } from '../dependencies.js';

export interface Secret {
  name: string;
  value: string;
  /** Set for one that was minted. */
  id?: string;
}

export type Scrub = (text: string) => string;

/** A call that is approved after its session's token has expired still needs a key for a moment. */
const SHORTEST_LIFE_MS = 60_000;

/** Values read from files or obtained by back ends. One that has been rotated stays, since it may still be echoed. */
const recent = new LRUCache<string, true>({ max: 100 });
const scrubbers = new LRUCache<string, Scrub>({ max: 100 });

export function remember(secret: string): string {
  recent.set(secret, true);
  return secret;
}

/** Read at each use, so that a rotated file needs no restart. */
async function fromFile({ baseDir }: Policy, file: string): Promise<string> {
  return remember((await readFile(resolve(baseDir, file), 'utf8')).trim());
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
  const id = await keepSecret(
    store,
    session.id,
    name,
    minted.value,
    minted.expiresAt && minted.expiresAt < ends ? minted.expiresAt : ends,
  );
  return { id, name, value: minted.value };
}

/** The credential broker: a tool gets the secrets that it names, at the moment it runs, and no others. */
export function secretsFor(
  deps: Dispatcher,
  policy: Policy,
  session: Session,
  names: string[],
  timeoutMs: number,
): Promise<Secret[]> {
  return Promise.all(names.map((name) => secretFor(deps, policy, session, name, timeoutMs)));
}

/** Credentials that a tool was not given but could still echo, as far as they are known without asking. */
export function ambientSecrets({ env }: Dispatcher, { manifest, credentials }: Policy): string[] {
  const fromEnv = Object.values(manifest.secrets).flatMap((spec) => own(env, spec.env ?? '') || []);
  return [...credentials, ...fromEnv, ...recent.keys()];
}

/** Toolgate's own credentials, which a tool on the worker can find in its environment or in a file. */
export function ownSecrets({ settings }: Dispatcher): string[] {
  if (!settings) return [];
  const { secret, previousSecret, adminToken, previousAdminToken, databaseUrl, temporal, oidc } = settings;
  const codecKeys = temporal?.codecKeys?.split(',').map((entry) => entry.slice(entry.indexOf(':') + 1)) ?? [];
  // A developer's database or identity provider often has a word such as `password` for one.
  const passwords = [...credentialsInUrl(databaseUrl), oidc?.clientSecret ?? ''].filter(
    (password) => !/^[a-z]{1,12}$/.test(password),
  );
  const keys = [
    secret,
    previousSecret,
    adminToken,
    previousAdminToken,
    settings.devSignInToken,
    temporal?.apiKey,
  ];
  return [...keys, ...codecKeys, ...passwords].flatMap((value) => value || []);
}

/** Masks the ambient secrets, and `more`. Undefined when there is nothing to mask. */
export function scrubberFor(deps: Dispatcher, policy: Policy, more: string[] = []): Scrub | undefined {
  const secrets = [...new Set([...ambientSecrets(deps, policy), ...more])].sort();
  if (secrets.length === 0) return undefined;
  const key = JSON.stringify(secrets);
  const scrub = scrubbers.get(key) ?? createScrubber(secrets);
  scrubbers.set(key, scrub);
  return scrub;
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

export async function revokeEndedSecrets({ store, policies, log }: Dependencies): Promise<void> {
  const { minters } = policies.current;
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
