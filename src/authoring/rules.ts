import type { Expression } from '../policy/cel/expression.js';
import type { Rule, Tool } from '../policy/policy.js';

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
