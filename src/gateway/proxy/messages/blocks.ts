import type { JsonObject } from '../../../policy/values/json.js';
import type { Proposal } from '../../../store/calls/proxied.js';
import { hostedName, qualifiedName, type Listed } from '../tool-lists.js';
import { argumentText } from '../wire-calls.js';
import { stringIn } from '../wire-json.js';

/** Anthropic defines most of these tools, but the client runs them, and they are called like any other. */
const CLIENT_TOOL = /^(custom|(bash|text_editor|computer|memory|wait)_\d+)$/;
const CLIENT_TOOLSET = /^(browser|computer)_toolset_\d+$/;

/** A call that the provider made itself, or its result. */
export const HOSTED_BLOCK = /^(server_tool_use|mcp_tool_(use|listing)|\w+_tool_result)$/;

export function classify({ type = null, name, description, input_schema: schema }: JsonObject): Listed {
  const kind = stringIn(type ?? 'custom');
  if (CLIENT_TOOL.test(kind)) return { kind: 'client', name, description, schema };
  if (kind.startsWith('tool_search_tool_')) return { kind: 'search' };
  return { kind: CLIENT_TOOLSET.test(kind) ? 'toolset' : 'hosted', name: hostedName(kind) };
}

/** The hosted tool whose call or output this block holds. Code that is still running can make the client's calls. */
export function hostedToolIn({ type, name: called }: JsonObject): string | undefined {
  const kind = type === 'server_tool_use' ? `${stringIn(called)}_tool_result` : stringIn(type);
  const name = /^(?:bash_|text_editor_)?(\w{1,100})_tool_(?:result|listing)$/.exec(kind)?.[1];
  return name?.startsWith('tool_search') ? undefined : name;
}

export function callIn({ id, name, input, toolset_name: toolset }: JsonObject): Omit<Proposal, 'rest'> {
  return { id: stringIn(id), name: qualifiedName(toolset, stringIn(name)), args: argumentText(input) };
}
