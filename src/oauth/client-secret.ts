import { readFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { own } from '../policy/values/json.js';
import type { Policy } from '../policy/policy.js';
import type { Service } from '../policy/actions/services.js';
import type { Store } from '../store/store.js';
import { OAuthProblem } from './problem.js';

/** A service, with what it takes to reach its authorization server. */
export interface Setting {
  store: Store;
  env: Record<string, string | undefined>;
  policy: Policy;
  service: Service;
}

/** The manifest's `client_secret`, read at each use so that it can be rotated. */
export async function clientSecret({ env, policy, service }: Setting): Promise<string | undefined> {
  const name = service.oauth.client_secret;
  const spec = name && own(policy.manifest.secrets, name);
  if (!spec) return undefined;
  const value = spec.file
    ? await readFile(resolve(policy.baseDir, spec.file), 'utf8').catch(() => '')
    : own(env, spec.env ?? '');
  if (value?.trim()) return value.trim();
  throw new OAuthProblem(
    'setup',
    `the secret ${name} is empty; set ${spec.env ?? spec.file} on every gateway and worker`,
  );
}
