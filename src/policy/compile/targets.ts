import type { Definition } from '../define.js';
import { hashOf, isObject, own, textOf, type Json } from '../values/json.js';
import type { ParsedManifest } from '../manifest/parse.js';
import { isAddress, looksLikeCredential, VARIABLE } from '../manifest/variables.js';
import type { Action, Tool } from '../policy.js';
import { NOTHING, SETTINGS, type Targets } from '../call/binding.js';
import { targetKeysOf } from './connections.js';

/** The settings in a Postgres URL that choose a server, a database or a schema. */
const ADDRESSING = ['host', 'hostaddr', 'port', 'dbname', 'user', 'options'];
const URL_PARTS =
  /^([a-z][\w+.-]*):\/\/(?:([^:/?]*)(?::[^/?]*)?@)?((?:\[[^\]/?]*\]|[^:@/?]*)(?::\d*)?)((?:\/[^?]*)?)(?:\?(.*))?$/is;
/** For a password with a bare `/` or `?`, or a list of hosts. It takes all up to the last `@` for the password, so it comes second. */
const LOOSE_URL_PARTS = /^([a-z][\w+.-]*):\/\/(?:([^:/]*)(?::.*)?@)?([^/?]*)([^?]*)(?:\?(.*))?$/is;

const partsOfUrl = (text: string): string[] =>
  URL_PARTS.exec(text.trim()) ?? LOOSE_URL_PARTS.exec(text.trim()) ?? [];

/** For what may be too long, or too private, to show. */
const mark = (value: unknown): string => `#${hashOf(value).slice(0, 12)}`;

const partOf = (value: Json | undefined, key: string): Json | undefined =>
  isObject(value) ? own(value, key) : undefined;

/** A URL without its password, or the settings that may be rotated with one. Other text is returned as it is. */
function withoutCredentials(text: string, { devDatabase }: ParsedManifest): string {
  const [, scheme, user, host = '', path = '', query] = partsOfUrl(text);
  if (!scheme) return text;
  const postgres = /^postgres/i.test(scheme);
  const kept = [...new URLSearchParams(query)].filter(([name]) =>
    postgres ? ADDRESSING.includes(name) : !looksLikeCredential(name),
  );
  const search = kept.length > 0 ? `?${new URLSearchParams(kept.sort()).toString()}` : '';
  if (!postgres) return `${scheme}://${host}${path.replace(/\/$/, '')}${search}`;
  // `dev` takes a new port at each start. The user stays: some poolers choose the database by it.
  const server =
    host && host === URL_PARTS.exec(devDatabase ?? '')?.[3]
      ? 'dev'
      : host.toLowerCase().replace(/:5432$/, '');
  return `postgres://${user ? `${user}@` : ''}${server}${path}${search}`;
}

const fill = (text: string, valueOf: (name: string) => string | undefined): string =>
  text.replace(VARIABLE, (whole, _, name: string) => valueOf(name) ?? whole);

/** A part of the manifest with its variables filled in and its credentials left out. */
function resolved(written: Json | undefined, parsed: ParsedManifest): Json {
  if (typeof written === 'string')
    return withoutCredentials(
      fill(written, (name) => parsed.variables.get(name)),
      parsed,
    );
  if (Array.isArray(written)) return written.map((item) => resolved(item, parsed));
  if (!isObject(written)) return written ?? null;
  const entries = Object.entries(written).filter(([key]) => !looksLikeCredential(key));
  return Object.fromEntries(entries.map(([key, item]) => [key, resolved(item, parsed)]));
}

/** The addresses in a part of the manifest that `resolved` takes for credentials. */
function addressesIn(written: Json | undefined, parsed: ParsedManifest, key = ''): string[] {
  if (typeof written !== 'string')
    return Object.entries((written ?? {}) as Record<string, Json>).flatMap(([name, item]) =>
      name === 'oauth' ? [] : addressesIn(item, parsed, name),
    );
  const { addresses, variables } = parsed;
  const filled = fill(written, (name) => addresses.get(name) ?? variables.get(name));
  const takesOne = [...written.matchAll(VARIABLE)].some(([, , name = '']) => addresses.has(name));
  return takesOne || isAddress(key, filled) ? [`${key} ${withoutCredentials(filled, parsed)}`] : [];
}

/** The driver takes what a Postgres URL leaves out from the process's environment. */
function leftToEnvironment(text = '', env: Record<string, string | undefined>): Json {
  const [, , user, server = '', path = '', query] = partsOfUrl(text);
  const [, host, port] = /^(.*?)(?::(\d+))?$/s.exec(server) ?? [];
  const given = { PGUSER: user, PGHOST: host, PGPORT: port, PGDATABASE: path.slice(1), PGOPTIONS: '' };
  const settings = new URLSearchParams(query);
  return Object.entries(given).flatMap(([name, value]) =>
    value || !env[name] || (name !== 'PGDATABASE' && settings.get(name.slice(2).toLowerCase()))
      ? []
      : `${name}=${env[name]}`,
  );
}

/** The module's text without its tools' and facts' own functions: the constants and code that any of them may use. */
function sharedCode(moduleText: string, definitions: Definition[]): string {
  return definitions
    .flatMap((definition) => Object.values<unknown>({ ...definition }))
    .filter((value) => typeof value === 'function')
    .reduce((text, code) => text.replace(code.toString(), ''), moduleText);
}

/** Makes the function that says where each of a tool's actions goes. A preview has no effect, and so no target. */
export function targetFinder(
  parsed: ParsedManifest,
  definitions: Definition[],
  moduleText = '',
  processEnv: Record<string, string | undefined> = {},
): (tool: Tool) => Targets {
  const { written, variables, manifest } = parsed;
  const shared = hashOf(sharedCode(moduleText, definitions));

  const systemOf = (action: Action): string | undefined => {
    switch (action.kind) {
      case 'http': {
        const [start] = action.url;
        return typeof start === 'string' && URL.canParse(start)
          ? new URL(start).origin
          : 'the URL in the call';
      }
      case 'sql': {
        const url = action.database && withoutCredentials(action.database.url, parsed);
        return url === undefined || url.startsWith('postgres://') ? url : `the database ${mark(url)}`;
      }
      case 'mcp': {
        const entry = partOf(written.mcp_servers, action.server);
        const oauth = own(manifest.mcp_servers, action.server)?.oauth?.per;
        const server = entry && { ...targetKeysOf.server(entry), ...(oauth && { oauth }) };
        return `the MCP server ${action.server} ${mark(resolved(server, parsed))}`;
      }
      case 'command':
        return `the command ${action.argv[0]?.filter((part) => typeof part === 'string').join('')}`;
      case 'function': {
        // Not its undo's own code, so that a broken undo can be mended.
        const { name, run } = action.definition as { name: string; run: unknown };
        return `the function ${name} ${mark([shared, String(run)])}`;
      }
      default:
        return undefined;
    }
  };

  const variablesOf = (action: Json | undefined): string[] => {
    const [sql, http] = [partOf(action, 'sql'), partOf(action, 'http')];
    const named = (part: Json | undefined, fallback = ''): string =>
      typeof part === 'string' ? part : fallback;
    const api = partOf(written.apis, named(partOf(http, 'api')));
    // A database's URL is in its system already.
    const parts = isObject(sql)
      ? [
          { ...sql, connection: null },
          partOf(partOf(written.databases, named(sql.database, 'default')), 'role'),
        ]
      : [action, isObject(api) ? { ...api, oauth: null } : api];
    return [...textOf(parts.map((part) => part ?? null)).matchAll(VARIABLE)].map(([, , name = '']) => name);
  };

  const addressesOf = (part: Json | undefined): string => {
    const found = addressesIn(part, parsed).sort();
    return found.length > 0 ? `the addresses ${mark(found)}` : NOTHING.addresses;
  };

  /** Each key that is classed as a target, unless another part covers it. Those parts stay as earlier releases stored them. */
  const settingsOf = (action: Action): Json => {
    const { api, oauth, database, sandbox } = targetKeysOf;
    switch (action.kind) {
      case 'http': {
        const spec = own(manifest.apis, action.api?.name ?? '');
        return [api(spec, ['base_url', 'headers', 'auth']), oauth(spec?.oauth)];
      }
      case 'sql':
        return [
          database(action.database, ['url', 'role']),
          leftToEnvironment(action.database?.url, processEnv),
        ];
      case 'mcp':
        return oauth(own(manifest.mcp_servers, action.server)?.oauth);
      default:
        // A command's own sandbox is part of its definition.
        return sandbox(action.kind === 'command' && action.sandbox === manifest.sandbox && action.sandbox);
    }
  };

  return (tool) => {
    const targets: Targets = {};
    for (const purpose of ['run', 'undo', 'reconcile'] as const) {
      const action = tool[purpose];
      const system = action && systemOf(action);
      if (!action || system === undefined) continue;
      targets[purpose] = system;
      targets[`${purpose} ${SETTINGS}`] =
        `the ${action.kind === 'sql' ? 'PG… variables' : SETTINGS} ${mark(settingsOf(action))}`;
      // A database's role can choose a schema or a tenant's rows. The tool's fingerprint covers only an action's own.
      if (action.kind === 'sql' && !partOf(partOf(tool.written[purpose], 'sql'), 'role')) {
        const role = action.database?.role;
        targets[`${purpose} database role`] = role ? `the role ${role}` : NOTHING.role;
      }
      if (action.kind === 'mcp')
        targets[`${purpose} addresses`] = addressesOf(partOf(written.mcp_servers, action.server));
      const api = action.kind === 'http' ? action.api : undefined;
      if (api !== undefined) {
        // These can choose an account or a sandbox, and the tool's fingerprint does not cover them.
        const settings = ['base_url', 'headers'].map(
          (key) => partOf(partOf(written.apis, api.name), key) ?? null,
        );
        targets[`${purpose} api`] = `the API ${api.name} ${mark(resolved(settings, parsed))}`;
        targets[`${purpose} addresses`] = addressesOf(settings);
        // So can the choice of a secret, where a test key and a live key share one address. A rotation keeps the name.
        const auth = partOf(partOf(written.apis, api.name), 'auth') ?? null;
        const per = own(manifest.apis, api.name)?.oauth?.per;
        targets[`${purpose} api auth`] =
          `the sign-in to ${api.name} ${mark([auth, api.secrets.toSorted(), ...(per ? [per] : [])])}`;
      }
      for (const name of variablesOf(tool.written[purpose])) {
        const value = variables.get(name) ?? parsed.addresses.get(name);
        if (value !== undefined)
          targets[`${purpose} ${name}`] = `\${${name}} ${mark(withoutCredentials(value, parsed))}`;
      }
    }
    return targets;
  };
}
