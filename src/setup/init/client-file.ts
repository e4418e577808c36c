import { parseTree, printParseErrorCode, type Node, type ParseError } from 'jsonc-parser';
import { parse as parseToml, TomlError } from 'smol-toml';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { ManifestError } from '../../policy/manifest/problems.js';
import { excerpt } from '../../policy/values/suggest.js';

/** No message quotes the file, which holds secrets. */
function fromJson(source: string, file: string): Json {
  const refuse = (offset: number, message: string): never => {
    const lines = source.slice(0, offset).split(/\r\n?|\n/);
    throw new ManifestError([`${file}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}: ${message}`]);
  };
  const valueOf = (node: Node | undefined): Json => {
    if (node?.type === 'array') return (node.children ?? []).map(valueOf);
    if (node?.type === 'number') return source.slice(node.offset, node.offset + node.length);
    if (node?.type !== 'object') return (node?.value ?? null) as Json;
    const entries = new Map<string, Json>();
    for (const { children: [key, value] = [], offset } of node.children ?? []) {
      const name = String(key?.value);
      if (entries.has(name)) refuse(offset, `\`${excerpt(name)}\` is given twice; keep one`);
      entries.set(name, valueOf(value));
    }
    return Object.fromEntries(entries);
  };
  const errors: ParseError[] = [];
  const tree = parseTree(source, errors, { allowTrailingComma: true });
  const [first] = errors;
  if (first)
    refuse(first.offset, `this is not JSON (${printParseErrorCode(first.error)}); correct it and try again`);
  return valueOf(tree);
}

function fromToml(source: string, file: string): Json {
  try {
    const table = parseToml(source, { integersAsBigInt: true });
    return JSON.parse(
      JSON.stringify(table, (_, value: unknown) => (typeof value === 'bigint' ? String(value) : value)),
    ) as Json;
  } catch (error) {
    const place = error instanceof TomlError ? `:${error.line}:${error.column}` : '';
    throw new ManifestError([`${file}${place}: this is not TOML; correct it and try again`]);
  }
}

/** Where Claude, Cursor, Windsurf and Gemini, VS Code, Zed, Codex and OpenCode keep their servers. */
function serversIn(config: JsonObject): JsonObject | undefined {
  const { mcp } = config;
  const nested = isObject(mcp) ? mcp.servers : undefined;
  // OpenCode may have a server that is named `servers`.
  const isServer = isObject(nested) && ['type', 'url'].some((key) => typeof nested[key] === 'string');
  const places = [config.mcpServers, config.servers, isServer ? mcp : nested, config['mcp.servers']];
  return [...places, config.context_servers, config.mcp_servers, mcp].find(isObject);
}

/** An MCP client's configuration, and the servers in it. Numbers are kept as their digits. */
export function readClientFile(file: string, source: string): { config: JsonObject; servers: JsonObject } {
  const isToml = /\.toml$/i.test(file) || /^[ \t]*\[mcp_servers[.\]]/m.test(source);
  const config = (isToml ? fromToml : fromJson)(source, file);
  const servers = isObject(config) ? serversIn(config) : undefined;
  if (!isObject(config) || !servers)
    throw new ManifestError([
      `${file}: there is no \`mcpServers\`, \`servers\`, \`mcp_servers\` or \`mcp\` in it; name your MCP client's configuration, or an OpenAPI document`,
    ]);
  return { config, servers };
}
