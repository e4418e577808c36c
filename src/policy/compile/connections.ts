import type { Database, McpServer } from '../manifest/actions.js';
import type { ApiSpec } from '../manifest/http.js';
import type { OAuthSpec } from '../manifest/oauth.js';
import type { SandboxSettings } from '../manifest/sandbox.js';
import { isObject, own, type Json, type JsonObject } from '../values/json.js';

/**
 * A `target` decides where an effect lands: if it changes, people are asked again and an undo is not sent. A
 * `credential` can be rotated, and `tuning` changed, under a call that waits. A key with no class does not compile.
 */
type Class = 'target' | 'credential' | 'tuning';
type Classes<Spec> = { [Key in keyof Spec]-?: Class | Classes<NonNullable<Spec[Key]>> };
type Table = { [key: string]: Class | Table };

const oauth = {
  per: 'target',
  issuer: 'target',
  token_url: 'target',
  resource: 'target',
  params: 'target',
  client_id: 'credential',
  client_secret: 'credential',
  scope: 'credential',
  authorization_url: 'credential',
  identify_url: 'tuning',
  timeout: 'tuning',
} as const satisfies Classes<OAuthSpec>;

export const CLASSES = {
  // `auth` holds the names of secrets, and a test key and a live key can share one address.
  api: {
    base_url: 'target',
    headers: 'target',
    auth: 'target',
    idempotency_header: 'target',
    failed_when: 'tuning',
    oauth,
  },
  database: { url: 'target', role: 'target', max_connections: 'tuning' },
  server: {
    type: 'target',
    command: 'target',
    args: 'target',
    env: 'target',
    cwd: 'target',
    url: 'target',
    headers: 'target',
    send_context: 'target',
    oauth,
  },
  sandbox: {
    image: 'target',
    read: 'target',
    hosts: 'target',
    engine: 'tuning',
    memory: 'tuning',
    cpu: 'tuning',
    processes: 'tuning',
    output: 'tuning',
    temp: 'tuning',
  },
} as const satisfies {
  api: Classes<ApiSpec>;
  database: Classes<Database>;
  server: Classes<McpServer>;
  sandbox: Classes<SandboxSettings>;
};

/** The keys of a connection that are its target, apart from those in `except`. */
export function targetKeys(classes: Table, spec: unknown, except: string[] = []): JsonObject {
  return Object.fromEntries(
    Object.entries(isObject(spec) ? spec : {}).flatMap(([key, value]): [string, Json][] => {
      const kind = except.includes(key) ? undefined : own(classes, key);
      if (typeof kind === 'object') return [[key, targetKeys(kind, value)]];
      return kind === 'target' ? [[key, value]] : [];
    }),
  );
}
