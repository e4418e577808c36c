import { isObject, type Json, type JsonObject } from '../values/json.js';

/** The packs in `packs/`, each with the package of the server that it is written for. */
export const PACKS = {
  filesystem: { runs: /(^|[\\/])(@modelcontextprotocol[\\/]|mcp-)server-filesystem($|[@\\/])/, folder: true },
  git: { runs: /(^|[\\/])mcp[-_]server[-_]git($|[@=])/, folder: true },
  memory: { runs: /(^|[\\/])(@modelcontextprotocol[\\/]|mcp-)server-memory($|[@\\/])/, folder: false },
  time: { runs: /(^|[\\/])mcp[-_]server[-_]time($|[@=])/, folder: false },
} as const;

export type PackName = keyof typeof PACKS;
export const PACK_NAMES = Object.keys(PACKS) as [PackName, ...PackName[]];
export const PACK_PREFIX = 'toolgate:';

/** The pack for an entry of `mcp_servers`, by the package that its command line names. */
export function packFor(server: unknown): PackName | undefined {
  const words = isObject(server) ? [server.command, server.args].flat() : [];
  return PACK_NAMES.find((name) =>
    words.some((word) => typeof word === 'string' && PACKS[name].runs.test(word)),
  );
}

/**
 * A pack's data for one server. `<server>` is the server's name, `<id>` that name as a rule can write it, and
 * `<folder>` stands only as a whole value, so that no folder's name can end up inside a rule.
 */
export function filledPack(pack: JsonObject, server: string, folder: Json): JsonObject {
  const id = server.replace(/\W/g, '_').replace(/^(?=\d)/, '_');
  const text = (written: string): string =>
    written.replace(/<(server|id)>/g, (_, name) => (name === 'id' ? id : server));
  const fill = (value: Json): Json => {
    if (typeof value === 'string') return value === '<folder>' ? folder : text(value);
    if (Array.isArray(value)) return value.map(fill);
    if (!isObject(value)) return value;
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [text(key), fill(item)]));
  };
  return fill(pack) as JsonObject;
}
