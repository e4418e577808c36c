import { existsSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { ManifestError } from '../../policy/manifest/problems.js';
import { catalogueName } from '../../policy/actions/mcp-names.js';
import { excerpt } from '../../policy/values/suggest.js';
import { readClientFile } from './client-file.js';
import { isSwitchedOff, limitsNotCarried, restrictionOf, type Restriction } from './restrictions.js';
import { Variables, type Variable } from './secrets.js';
import { asManifestServer, entrySchema, inCommonKeys, type ServerEntry } from './server-entry.js';

export interface Imported {
  servers: Record<string, JsonObject>;
  /** The names and patterns of the tools that the client allowed. */
  allowed: string[];
  /** The tools that it switched off, and that a pattern in `allowed` matches. */
  blocked: string[];
  variables: Variable[];
  warnings: string[];
}

/** Keys that neither limit a server nor help to reach it. */
const NOTES = ['name', 'description', 'source'];
const CLAUDE_SETTINGS = ['.claude/settings.json', '.claude/settings.local.json'];

const quoted = (names: string[]): string => names.map((name) => `\`${excerpt(name)}\``).join(', ');

function readEntry(value: Json, where: string): { entry: ServerEntry; unread: string[] } {
  const common = inCommonKeys(value);
  const parsed = entrySchema.safeParse(common);
  if (!parsed.success) {
    const { path, message } = parsed.error.issues[0] ?? { path: [] };
    throw new ManifestError([
      `${[where, ...path].join('.')} cannot be read (${message}); correct it and try again`,
    ]);
  }
  const keys = Object.keys(isObject(common) ? common : {});
  const unread = keys.filter((key) => !Object.hasOwn(entrySchema.shape, key) && !NOTES.includes(key));
  return { entry: parsed.data, unread };
}

function whyLeftOut(entry: ServerEntry, isOff: boolean, { only }: Restriction): string | undefined {
  const { command, args } = entry;
  if ([command ?? '', ...(args ?? [])].some((word) => basename(word) === 'toolgate') && args?.includes('mcp'))
    return 'it is Toolgate itself';
  if (entry.disabled || entry.enabled === false || isOff) return 'it is disabled';
  return only?.length === 0 ? 'none of its tools is allowed' : undefined;
}

function freeName(given: string, taken: Map<string, unknown>): string {
  const stem =
    given
      .replace(/[^\w-]+/g, '-')
      .replace(/_{2,}/g, '_')
      .replace(/^[-_]+|[-_]+$/g, '')
      .slice(0, 40) || 'server';
  let name = stem;
  for (let count = 2; taken.has(name); count++) name = `${stem}-${count}`;
  return name;
}

/** A manifest cannot switch tools off by pattern, so a server that has such a limit gets no more than it names. */
function grantsOf(
  server: string,
  { only, except }: Restriction,
): Pick<Imported, 'allowed' | 'blocked' | 'warnings'> {
  const isPattern = (tool: string): boolean => /[*?]/.test(tool);
  const named = (tool: string): string =>
    /^[\w.*-]+$/.test(tool) && isPattern(tool) ? `${server}__${tool}` : catalogueName(server, tool, [server]);
  const patterns = except.filter(isPattern);
  const wanted = only ?? ['*'];
  const allowed = patterns.length > 0 ? wanted.filter((tool) => !isPattern(tool)) : wanted;
  const blocked = allowed.some(isPattern) ? except : [];
  const warning = `\`${server}\` has tools switched off by pattern (${quoted(patterns)}), which is not carried over. So the role lists none of them by pattern; name those that you want.`;
  return {
    allowed: allowed.map(named),
    blocked: blocked.map(named),
    warnings: allowed.length < wanted.length ? [warning] : [],
  };
}

/** The servers of an MCP client's configuration, as `mcp_servers` of a manifest in `baseDir`. */
export function importServers(file: string, source: string, baseDir: string): Imported {
  const { config, servers: listed } = readClientFile(file, source);
  const folder = dirname(resolve(file));
  const project = /^\.(vscode|cursor)$/.test(basename(folder)) ? dirname(folder) : folder;
  const variables = new Variables(relative(baseDir, project) === '' ? '.' : project);
  const servers = new Map<string, JsonObject>();
  const [allowed, blocked, warnings]: [string[], string[], string[]] = [[], [], []];

  for (const [given, value] of Object.entries(listed)) {
    const shown = quoted([given]);
    const { entry, unread } = readEntry(value, `${file}: ${shown}`);
    const restriction = restrictionOf(config, given, entry);
    const name = freeName(given, servers);
    const why = whyLeftOut(entry, isSwitchedOff(config, given), restriction);
    const server = why ? undefined : asManifestServer(name, entry, variables);
    if (!server) {
      warnings.push(`${shown} is left out: ${why ?? 'it has neither a `command` nor a `url`'}.`);
      continue;
    }
    servers.set(name, server);
    const grants = grantsOf(name, restriction);
    allowed.push(...grants.allowed);
    blocked.push(...grants.blocked);
    warnings.push(...grants.warnings);
    if (name !== given)
      warnings.push(`${shown} is named \`${name}\` here, since it becomes part of its tools' names.`);
    if (unread.length === 0) continue;
    const signsIn = unread.some((key) => /auth|header|envFile/i.test(key));
    const advice = signsIn ? ' Put any credential that it needs under `env` or `headers`.' : '';
    warnings.push(`Not carried over from ${shown}: ${quoted(unread)}.${advice}`);
  }
  if (servers.size === 0) throw new ManifestError([`${file}: it has no server to import`, ...warnings]);

  const beside =
    basename(file) === '.mcp.json' ? CLAUDE_SETTINGS.filter((one) => existsSync(join(folder, one))) : [];
  const limits = [...limitsNotCarried(config, Object.keys(listed)), ...beside];
  if (limits.length > 0)
    warnings.push(
      `Not carried over in full: ${quoted(limits)}. Add to the manifest any limit there on these servers' tools.`,
    );
  warnings.push(...variables.warnings);
  return { servers: Object.fromEntries(servers), allowed, blocked, variables: variables.all, warnings };
}
