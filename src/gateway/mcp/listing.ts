import type { Tool as McpTool } from '@modelcontextprotocol/server';
import { inCurrentWords, mapSchemas } from '../../policy/arguments/dialects.js';
import { isPortablePattern } from '../../policy/arguments/patterns.js';
import { usableTools, type Caller } from '../../policy/decide/grants.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { portableNames } from '../../policy/actions/mcp-names.js';
import { hasEffect, type Policy, type Tool } from '../../policy/policy.js';

/** Which results keep their `structuredContent`. No wrapper fits round it, and some clients show the model nothing else. */
export type Structured = 'all' | 'safe';

const tables = new WeakMap<Set<string>, Map<string, string>>();

/** Made once for each role of each policy. */
function namesFor(policy: Policy, role: string): Map<string, string> {
  const listed = policy.roles.get(role) ?? new Set();
  const table = tables.get(listed) ?? portableNames(listed);
  tables.set(listed, table);
  return table;
}

/** A name that the table lacks is passed on as it is, to be denied and recorded like any unknown tool. */
export function manifestName(policy: Policy, { role }: Caller, name: string): string {
  return namesFor(policy, role).get(name) ?? name;
}

/** Toolgate enforces such a pattern itself. */
function withoutForeignPattern(node: JsonObject): JsonObject {
  const { pattern, ...rest } = node;
  return typeof pattern === 'string' && !isPortablePattern(pattern) ? rest : node;
}

/**
 * Clients refuse a whole list if one schema lacks `type: object`, has `true` or `false` for a property, or is in
 * words that their validator cannot compile.
 */
function objectSchema(given: JsonObject): McpTool['inputSchema'] {
  const schema = mapSchemas(inCurrentWords(given), withoutForeignPattern);
  const spelt = ([name, property]: [string, Json]): [string, Json] => [
    name,
    property === true ? {} : property === false ? { not: {} } : property,
  ];
  const { properties } = schema;
  return {
    ...schema,
    type: 'object',
    ...(isObject(properties) && { properties: Object.fromEntries(Object.entries(properties).map(spelt)) }),
  };
}

/**
 * A client that is promised a schema throws when a result comes without one, as a `dual_llm` summary does. With
 * `safe` any result may, since the scan can flag it.
 */
export function promisedSchema(
  { outputSchema, resultPolicy }: Tool,
  structured: Structured = 'all',
): JsonObject | undefined {
  if (structured === 'safe') return undefined;
  const summarized = resultPolicy.some(({ action }) => action.includes('dual_llm'));
  return outputSchema?.type === 'object' && !summarized ? outputSchema : undefined;
}

function describe(name: string, tool: Tool, structured: Structured): McpTool {
  const { description, sideEffect } = tool;
  const output = promisedSchema(tool, structured);
  return {
    name,
    description,
    inputSchema: objectSchema(tool.inputSchema),
    ...(output && { outputSchema: objectSchema(output) }),
    // From the manifest and never from the upstream: clients skip their own confirmation on these.
    annotations: {
      readOnlyHint: !hasEffect(tool),
      ...(sideEffect !== 'write' && {
        destructiveHint: sideEffect === 'destructive' || sideEffect === 'irreversible',
      }),
    },
  };
}

/** The session's tools, without those that only a client behind the LLM proxy can run. */
export function listTools(policy: Policy, caller: Caller, structured: Structured): McpTool[] {
  const usable = new Map(usableTools(policy, caller).map((tool) => [tool.name, tool]));
  return [...namesFor(policy, caller.role)].flatMap(([portable, name]) => {
    const tool = usable.get(name);
    return tool?.run ? describe(portable, tool, structured) : [];
  });
}
