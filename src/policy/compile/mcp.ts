import type { Expression } from '../cel/expression.js';
import type { McpSpec } from '../manifest/mcp.js';
import type { Path } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import { ANSWER_NAMES, type McpAction } from '../actions/mcp.js';
import type { Action, DiscoveredTool } from '../policy.js';
import type { ActionSite } from './actions.js';
import type { Findings, Vocabulary } from './names.js';

type Conditions = Pick<McpAction, 'failedWhen' | 'unknownWhen'>;
type ConditionSpecs = Pick<McpSpec, 'failed_when' | 'unknown_when'>;
type Site = { path: Path; findings: Findings; vocabulary: Vocabulary };

/** With servers `a` and `a__b`, the name `a__b__c` is the second's. */
function serverOf(name: string, manifest: Manifest): string | undefined {
  const servers = Object.keys(manifest.mcp_servers).filter((server) => name.startsWith(`${server}__`));
  return servers.sort((left, right) => right.length - left.length)[0];
}

export function isUpstreamName(name: string, manifest: Manifest): boolean {
  return serverOf(name, manifest) !== undefined;
}

export function upstreamAction(tool: DiscoveredTool | undefined): McpAction | undefined {
  if (tool?.server === undefined || tool.upstreamName === undefined) return undefined;
  return { kind: 'mcp', server: tool.server, upstreamName: tool.upstreamName };
}

function compileConditions(spec: ConditionSpecs, { path, findings, vocabulary }: Site): Conditions {
  const withAnswer = { ...vocabulary, names: [...vocabulary.names, ...ANSWER_NAMES] };
  const [failedWhen, unknownWhen] = (['failed_when', 'unknown_when'] as const).map((key) => {
    const source = spec[key];
    return source === undefined ? undefined : findings.expression([...path, key], source, withAnswer);
  });
  return { ...(failedWhen && { failedWhen }), ...(unknownWhen && { unknownWhen }) };
}

function compileParts(mcp: McpSpec, site: ActionSite): Pick<McpAction, 'args'> & Conditions {
  const { findings, vocabulary } = site;
  const path = [...site.path, 'mcp'];
  if (!isUpstreamName(mcp.tool, site.manifest) && !site.discovered.has(mcp.tool))
    findings.problem(
      [...path, 'tool'],
      `\`${mcp.tool}\` must be named <server>__<tool> after one of \`mcp_servers\``,
    );
  const args =
    mcp.args &&
    Object.entries(mcp.args).map(([name, source]): [string, Expression] => [
      name,
      findings.expression([...path, 'args', name], source, vocabulary),
    ]);
  return { args, ...compileConditions(mcp, { ...site, path }) };
}

/** Undefined when it names an upstream tool that has not been seen, or that is held for review. */
export function compileMcp(mcp: McpSpec, site: ActionSite): McpAction | undefined {
  const parts = compileParts(mcp, site);
  const target = site.discovered.get(mcp.tool);
  const action = target?.held ? undefined : upstreamAction(target);
  return action && { ...action, ...parts };
}

/** Rules name a fact before its server has been seen, so it always has an action. It serves many tools, and is passed none's arguments. */
export function compileMcpFact(mcp: McpSpec, site: ActionSite): McpAction {
  const { args = [], ...conditions } = compileParts(mcp, site);
  const target = site.discovered.get(mcp.tool);
  const server = serverOf(mcp.tool, site.manifest) ?? '';
  const action = upstreamAction(target) ?? {
    kind: 'mcp',
    server,
    upstreamName: mcp.tool.slice(server.length + 2),
  };
  return { ...action, args, ...conditions, held: target?.held };
}

/** A tool's `run` with the conditions that its entry gives, as one that only adds policy to an upstream tool must. */
export function withConditions(
  run: Action | undefined,
  spec: ConditionSpecs & { run?: { mcp?: ConditionSpecs } },
  site: Site & { isUpstream: boolean },
): Action | undefined {
  for (const key of ['failed_when', 'unknown_when'] as const) {
    if (spec[key] === undefined) continue;
    if (!site.isUpstream && !spec.run?.mcp)
      site.findings.problem(
        [...site.path, key],
        `\`${key}\` here is for an MCP tool; an HTTP tool has \`failed_when\` under \`run.http\``,
      );
    if (spec.run?.mcp?.[key] !== undefined)
      site.findings.problem([...site.path, key], `\`${key}\` is also given under \`run.mcp\`; keep one`);
  }
  const conditions = compileConditions(spec, site);
  return run?.kind === 'mcp' ? { ...run, ...conditions } : run;
}

/** Every expression, with only the names that it takes from the call. */
export function mcpExpressions({ args = [], failedWhen, unknownWhen }: McpAction): Expression[] {
  const conditions = [failedWhen ?? [], unknownWhen ?? []].flat().map((condition) => ({
    ...condition,
    names: new Set([...condition.names].filter((name) => !ANSWER_NAMES.includes(name))),
  }));
  return [...args.map(([, value]) => value), ...conditions];
}
