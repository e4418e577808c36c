import { redactorOf, type Masked, type Redactor } from '../masking/redactor.js';
import { credentialsInUrl } from '../policy/manifest/variables.js';
import type { Policy } from '../policy/policy.js';
import { own } from '../policy/values/json.js';
import type { Env, Settings } from './settings.js';

type Own = Omit<Settings, 'config'>;

/** Toolgate's own credentials, which a tool on the worker can find in its environment or in a file. */
function ownSecrets(settings: Own): string[] {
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

/** Masks `more`, and every secret that is known without asking: the manifest's, and with `settings` Toolgate's own. */
export function redactorFor(
  { settings, env = settings?.env ?? process.env }: { settings?: Own; env?: Env },
  policy: Policy | undefined,
  more: string[] = [],
): Redactor {
  const declared = Object.values(policy?.manifest.secrets ?? {}).flatMap(
    (spec) => own(env, spec.env ?? '') || [],
  );
  return redactorOf([
    ...(policy?.credentials ?? []),
    ...declared,
    ...(settings ? ownSecrets(settings) : []),
    ...more,
  ]);
}

/** A value without the secrets that are in force. */
export function masked<T>(
  { settings, policies }: { settings: Settings; policies: { current: Policy } },
  value: T,
): Masked<T> {
  return redactorFor({ settings }, policies.current)(value);
}
