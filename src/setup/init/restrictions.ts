import { matches } from '../../policy/decide/grants.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { ServerEntry } from './server-entry.js';

/** Which of a server's tools the client lets a model use, by their names on that server. */
export interface Restriction {
  /** Absent when all are allowed. */
  only?: string[];
  except: string[];
}

/** Settings beside the servers that can limit them, in some client. */
const LIMITING =
  /^(permissions?|agents?|mode|profiles?|projects|hooks|sandbox\w*|approval_policy|tools|coreTools|excludeTools|policyPaths|admin|(allowed|denied)McpServers|chat\.(mcp|tools)\..*)$/;

const strings = (value: Json | undefined): string[] | undefined =>
  Array.isArray(value) ? value.filter((one) => typeof one === 'string') : undefined;

/** Whether a list beside the servers switches this one off, as Gemini's and Claude's can. */
export function isSwitchedOff(config: JsonObject, server: string): boolean {
  const mcp = isObject(config.mcp) ? config.mcp : {};
  const allowed = [mcp.allowed, config.allowMCPServers].map(strings);
  const excluded = [
    mcp.excluded,
    config.excludeMCPServers,
    config.disabledMcpServers,
    config.disabledMcpjsonServers,
  ];
  return (
    allowed.some((list) => list && !list.includes(server)) ||
    excluded.some((list) => strings(list)?.includes(server))
  );
}

/** OpenCode turns tools on and off by patterns over `<server>_<tool>`, of which the last that matches wins. */
function byPatterns({ tools, permission }: JsonObject, server: string): Restriction {
  const prefix = `${server.replace(/[^\w-]/g, '_')}_`;
  let [only, except]: [string[] | undefined, string[]] = [undefined, []];
  for (const [pattern, setting] of [tools, permission]
    .filter(isObject)
    .flatMap((map) => Object.entries(map))) {
    if (typeof setting !== 'boolean' && typeof setting !== 'string') continue;
    const isOff = setting === false || setting === 'deny';
    const tool = pattern.slice(prefix.length);
    if (pattern.endsWith('*') && matches(pattern, prefix)) [only, except] = [isOff ? [] : undefined, []];
    else if (!pattern.startsWith(prefix)) continue;
    else if (isOff) except.push(tool);
    else [only, except] = [only && [...only, tool], except.filter((one) => one !== tool)];
  }
  return { only, except };
}

export function restrictionOf(config: JsonObject, server: string, entry: ServerEntry): Restriction {
  const patterns = byPatterns(config, server);
  const allowing = [entry.includeTools, entry.enabledTools, entry.enabled_tools, entry.tools, patterns.only];
  const [first, ...others] = allowing
    .filter((list) => Array.isArray(list))
    .filter((list) => !list.includes('*'));
  const except = [entry.excludeTools, entry.disabledTools, entry.disabled_tools, patterns.except].flatMap(
    (list) => list ?? [],
  );
  const isAllowed = (tool: string): boolean =>
    others.every((list) => list.includes(tool)) && !except.some((pattern) => matches(pattern, tool));
  return { only: first?.filter(isAllowed), except: [...new Set(except)] };
}

/** The keys beside the servers whose limits the manifest may lack. */
export function limitsNotCarried(config: JsonObject, servers: string[]): string[] {
  const isCarried = ([pattern, setting]: [string, Json]): boolean =>
    typeof setting !== 'object' &&
    (/^[\w-]*\*?$/.test(pattern) || servers.some((server) => pattern.startsWith(`${server}_`)));
  return Object.entries(config)
    .filter(([key]) => LIMITING.test(key))
    .filter(([key, value]) => !(key === 'tools' && isObject(value) && Object.entries(value).every(isCarried)))
    .map(([key]) => excerpt(key));
}
