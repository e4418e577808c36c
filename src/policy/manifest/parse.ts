import { hashOf, isObject, own, type JsonObject } from '../values/json.js';
import type { Included } from './include.js';
import { joinFiles, type EntryOrigin } from './join.js';
import { ManifestError, type Path, type Problem } from './problems.js';
import { manifestSchema, type Manifest } from './schema.js';
import { parseWith } from './yaml.js';
import {
  credentialsInUrl,
  isAddress,
  isNamingKey,
  looksLikeCredential,
  SHORTEST_CREDENTIAL,
  VARIABLE,
} from './variables.js';

export interface ParsedManifest {
  manifest: Manifest;
  /** The manifest as written: `${NAME}` is not expanded, so it is safe to store, hash and show. */
  written: JsonObject;
  /** Where each entry of `tools` was written, if the manifest includes anything. */
  origins?: EntryOrigin[];
  /** A short hash of `written`. */
  version: string;
  /** Values that came from the environment and look like credentials. */
  credentials: string[];
  /** The other variables that it took, by name. */
  variables: Map<string, string>;
  /** Those that are left out of `variables` for their names, but hold an address. */
  addresses: Map<string, string>;
  /** The URL of the database of `dev`, if one is running. */
  devDatabase?: string;
  /** For each text that took a variable from the environment, the way it was written. */
  unexpanded: Map<string, string>;
  locate: (problem: Problem) => string;
}

export interface ParseOptions {
  file?: string;
  env?: Record<string, string | undefined>;
  /** Lets a variable be unset where only a connection needs it, for commands that judge but never run a tool. */
  allowUnset?: boolean;
  /** What its `include` names. */
  included?: Included;
}

const CONNECTIONS = new Set([
  'http',
  'apis',
  'sql',
  'command',
  'databases',
  'providers',
  'mcp_servers',
  'notifications',
]);

/** By the variable's name, or by the header, variable or setting that it fills. A rule under `authorization` is none of those. */
function isCredential(name: string, value: string, path: Path): boolean {
  const inConnection = path.some((step) => CONNECTIONS.has(String(step)));
  return (
    (looksLikeCredential(name) && !isNamingKey(name, value)) ||
    (inConnection && looksLikeCredential(String(path.at(-1))))
  );
}

/** Reads a manifest's text and checks its shape. Throws a `ManifestError`. */
export function parseManifest(
  text: string,
  { file = 'toolgate.yaml', env = {}, allowUnset, included }: ParseOptions = {},
): ParsedManifest {
  const { data, locate, origins } = joinFiles(text, file, included);
  const unset: Problem[] = [];
  const credentials = new Set<string>();
  const unexpanded = new Map<string, string>();
  const variables = new Map<string, string>();
  const secretNames = new Set<string>();
  const addresses = new Map<string, string>();

  const substitute = (whole: string, name: string, fallback: string | undefined, path: Path): string => {
    const value = own(env, name) || fallback;
    if (value === undefined) {
      if (allowUnset && path.some((step) => CONNECTIONS.has(String(step)))) return 'http://unset.invalid';
      if (allowUnset && path[0] === 'identity') return 'https://unset.invalid';
      unset.push({
        path,
        message: `the environment variable ${name} is not set; set it, or write \${${name}:-default}`,
      });
      return whole;
    }
    variables.set(name, value);
    if (isCredential(name, value, path)) secretNames.add(name);
    if (isAddress(name, value) || isAddress(String(path.at(-1)), value)) addresses.set(name, value);
    if (value.length >= SHORTEST_CREDENTIAL && value !== fallback && isCredential(name, value, path))
      credentials.add(value);
    for (const credential of credentialsInUrl(value)) credentials.add(credential);
    return value;
  };
  const expand = (value: unknown, path: Path): unknown => {
    if (Array.isArray(value)) return value.map((item, index) => expand(item, [...path, index]));
    if (isObject(value)) {
      return Object.fromEntries(
        Object.entries(value).map(([key, item]) => [key, expand(item, [...path, key])]),
      );
    }
    if (typeof value !== 'string') return value;
    const filled = value.replace(VARIABLE, (whole, escaped: string, name: string, fallback?: string) =>
      escaped ? whole.slice(1) : substitute(whole, name, fallback, path),
    );
    for (const [, name = ''] of value.matchAll(/:\/\/[^/@:]*:\$\{(\w+)[^}]*\}@/g)) {
      // It fills the password of a URL, whatever it is called.
      const password = own(env, name) ?? '';
      secretNames.add(name);
      if (password.length >= SHORTEST_CREDENTIAL && !filled.includes(`//${password}:`))
        credentials.add(password);
    }
    if (filled !== value) unexpanded.set(filled.trim(), value.trim());
    return filled;
  };

  const expanded = expand(data, []);
  if (unset.length > 0) throw new ManifestError(unset.map(locate));
  const manifest = parseWith(manifestSchema, { data: expanded, locate });
  return {
    manifest,
    written: data,
    origins,
    version: hashOf(origins ? [data, origins] : data).slice(0, 12),
    credentials: [...credentials],
    variables: new Map([...variables].filter(([name]) => !secretNames.has(name))),
    addresses: new Map([...addresses].filter(([name]) => secretNames.has(name))),
    devDatabase: env.TOOLGATE_DEV_DATABASE_URL,
    unexpanded,
    locate,
  };
}
