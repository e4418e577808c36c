import type { Database, McpServer } from '../manifest/actions.js';
import type { ApiSpec } from '../manifest/http.js';
import type { OAuthSpec } from '../manifest/oauth.js';
import type { SandboxSettings } from '../manifest/sandbox.js';
import { isObject, type JsonObject } from '../values/json.js';

/**
 * A `target` decides where an effect lands: if it changes, people are asked again and an undo is not sent. A
 * `credential` can be rotated, and `tuning` changed, under a call that waits. `nested` has classes of its own.
 */
type Classes<Key> = { target: Key[] } & Partial<Record<'credential' | 'tuning' | 'nested', Key[]>>;
type Complete<Spec, Key> = [keyof Spec] extends [Key] ? unknown : { unclassed: Exclude<keyof Spec, Key> };
type Picker = (spec: unknown, except?: string[]) => JsonObject;

/** Makes the function that picks a connection's target keys. It does not compile while one of its keys has no class. */
function classed<Spec>() {
  return <Key extends keyof Spec & string>({ target }: Classes<Key> & Complete<Spec, Key>): Picker =>
    (spec, except = []) => {
      const wanted = ([key]: [string, unknown]): boolean =>
        target.includes(key as Key) && !except.includes(key);
      return Object.fromEntries(Object.entries(isObject(spec) ? spec : {}).filter(wanted));
    };
}

export const targetKeysOf = {
  api: classed<ApiSpec>()({
    // `auth` holds the names of secrets, and a test key and a live key can share one address.
    target: ['base_url', 'headers', 'auth', 'idempotency_header'],
    tuning: ['failed_when'],
    nested: ['oauth'],
  }),
  server: classed<McpServer>()({
    target: ['type', 'command', 'args', 'env', 'cwd', 'url', 'headers', 'send_context'],
    nested: ['oauth'],
  }),
  oauth: classed<OAuthSpec>()({
    target: ['per', 'issuer', 'token_url', 'resource', 'params'],
    credential: ['client_id', 'client_secret', 'scope', 'authorization_url', 'revocation_url'],
    tuning: ['identify_url', 'timeout'],
  }),
  database: classed<Database>()({ target: ['url', 'role'], tuning: ['max_connections'] }),
  sandbox: classed<SandboxSettings>()({
    target: ['image', 'read', 'hosts'],
    tuning: ['engine', 'memory', 'cpu', 'processes', 'output', 'temp'],
  }),
};
