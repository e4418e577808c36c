import type { Expression } from '../policy/cel/expression.js';
import type { Policy, Rule, Tool } from '../policy/policy.js';
import { excerpt, hint } from '../policy/values/suggest.js';

/** Every rule that has a say in a call to the tool, costs included, in the order in which they are heard. */
export function rulesOf(tool: Tool): Rule[] {
  const costs = tool.costs.map(({ budget, amount }) => ({
    id: `cost.${budget}`,
    test: amount,
    shadow: false,
  }));
  return [...tool.authorization, ...tool.constraints, ...tool.callPolicy, ...costs, ...tool.approvalRules];
}

export function readsArgument(test: Expression | undefined, name: string): boolean {
  return test !== undefined && (test.names.has(name) || test.paths.has(`args.${name}`));
}

/** Names a role or a tool that the manifest does not have, with a likely correction. */
export function unknownName({ roles, tools }: Policy, role: string, tool: string): string | undefined {
  if (!roles.has(role)) return `there is no role \`${excerpt(role)}\`${hint(role, roles.keys())}`;
  return tools.has(tool) ? undefined : `there is no tool \`${excerpt(tool)}\`${hint(tool, tools.keys())}`;
}
