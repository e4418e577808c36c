import { z } from 'zod';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import type { Variables } from './secrets.js';

const text = z.union([z.string(), z.number(), z.boolean()]).transform(String);
const texts = z.record(z.string(), text.nullable()).nullish();
const place = z.string().trim().nullish();
const names = z.array(z.string()).nullish();
const variable = z.string().regex(/^[A-Za-z_]\w*$/, 'expected the name of a variable');

/** One server, in the keys of every client. `init` names any other key as not carried over. */
export const entrySchema = z.object({
  type: place,
  transport: z.unknown().optional(),
  command: place,
  args: z.array(text).nullish(),
  cwd: place,
  env: texts,
  environment: texts,
  env_vars: z
    .array(z.union([variable, z.object({ name: variable }).transform(({ name }) => name)]))
    .nullish(),
  url: place,
  serverUrl: place,
  httpUrl: place,
  headers: texts,
  http_headers: texts,
  env_http_headers: z.record(z.string(), variable).nullish(),
  bearer_token_env_var: variable.nullish(),
  disabled: z.boolean().nullish(),
  enabled: z.boolean().nullish(),
  tools: names,
  includeTools: names,
  enabledTools: names,
  enabled_tools: names,
  excludeTools: names,
  disabledTools: names,
  disabled_tools: names,
});

export type ServerEntry = z.infer<typeof entrySchema>;

/** OpenCode gives the command as a list, and Zed as an object. Under `tools`, Codex has settings and no list. */
export function inCommonKeys(given: Json): Json {
  if (!isObject(given)) return given;
  const { command, tools, ...rest } = given;
  const entry = { ...rest, ...(tools !== undefined && { [isObject(tools) ? 'tools.*' : 'tools']: tools }) };
  if (Array.isArray(command))
    return {
      ...entry,
      command: command[0] ?? null,
      args: [...command.slice(1), ...[rest.args ?? []].flat()],
    };
  if (!isObject(command)) return { ...entry, command: command ?? null };
  const { path = null, ...more } = command;
  return { ...entry, ...more, command: path };
}

/** The entry as one of a manifest's `mcp_servers`, if it says how to reach a server. */
export function asManifestServer(
  name: string,
  entry: ServerEntry,
  variables: Variables,
): JsonObject | undefined {
  const { command, args, cwd, type, transport, bearer_token_env_var: bearer } = entry;
  const url = entry.httpUrl || entry.url || entry.serverUrl;
  const settings = (kind: 'env' | 'headers', given: Record<string, string | null>): JsonObject => {
    const entries = Object.entries(given).flatMap(([key, value]): [string, string][] =>
      value === null ? [] : [[key, variables.setting(name, kind, key, value)]],
    );
    return entries.length > 0 ? { [kind]: Object.fromEntries(entries) } : {};
  };
  const referring = (pairs: [string, string][]): Record<string, string> =>
    Object.fromEntries(pairs.map(([key, named]) => [key, `\${${named}}`]));

  if (command)
    return {
      command: variables.path(name, 'command', command),
      ...(args?.length ? { args: variables.args(name, args) } : {}),
      ...(cwd ? { cwd: variables.path(name, 'cwd', cwd) } : {}),
      ...settings('env', {
        ...referring((entry.env_vars ?? []).map((one) => [one, one])),
        ...entry.env,
        ...entry.environment,
      }),
    };
  if (!url) return undefined;
  const declared = type === 'remote' ? undefined : (type ?? transport);
  const isSse = (declared ?? (/\/sse\/?(\?|$)/.test(url) && 'sse')) === 'sse';
  return {
    ...(isSse && { type: 'sse' }),
    url: variables.url(name, url),
    ...settings('headers', {
      ...entry.headers,
      ...entry.http_headers,
      ...referring(Object.entries(entry.env_http_headers ?? {})),
      ...(bearer && { Authorization: `Bearer \${${bearer}}` }),
    }),
  };
}
