import { scopeOf, test } from '../../policy/cel/expression.js';
import { isObject } from '../../policy/values/json.js';
import type { PolicyRule, Rule, Tool } from '../../policy/policy.js';
import { argumentsOf } from '../argument-kinds.js';
import type { Finding } from './finding.js';

const NOTHING_KNOWN = scopeOf([], () => {
  throw new Error('not known');
});

/** What a rule gives whatever the call, if it has such a value. */
function constantOf(rule: Rule): boolean | undefined {
  const holds = rule.test ? test(rule.test, NOTHING_KNOWN) : true;
  return typeof holds === 'boolean' ? holds : undefined;
}

function hides(earlier: PolicyRule<unknown>, later: PolicyRule<unknown>): boolean {
  const { agents } = earlier;
  const sameAgents = !agents || later.agents?.every((agent) => agents.includes(agent));
  const sameTest = earlier.test?.source.trim() === later.test?.source.trim();
  return !earlier.shadow && Boolean(sameAgents) && (sameTest || constantOf(earlier) === true);
}

/** Rules that can never have a say. */
export function unreachableRules(tool: Tool): Finding[] {
  const findings: Finding[] = [];
  const found = (
    at: Finding['at'],
    id: string,
    why: string,
    severity: Finding['severity'] = 'error',
  ): void => {
    const message = `\`${id}\` of \`${tool.name}\` never applies: ${why}`;
    findings.push({ check: 'unreachable_rule', severity, tool: tool.name, at, message });
  };

  const lists: Record<string, PolicyRule<unknown>[]> = {
    call_policy: tool.callPolicy,
    result_policy: tool.resultPolicy,
  };
  for (const [key, rules] of Object.entries(lists)) {
    // The last of each list is the default, which nobody wrote here.
    for (const [index, rule] of rules.slice(0, -1).entries()) {
      const earlier = rules.slice(0, index).find((other) => hides(other, rule));
      if (earlier) found([key, index], rule.id, `\`${earlier.id}\` matches first; move it up or remove it`);
      else if (constantOf(rule) === false) found([key, index], rule.id, 'its `when` is always false');
    }
  }

  const { requires_approval_above: thresholds, requires_approval: always } = tool.written;
  const required = Array.isArray(tool.inputSchema.required) ? tool.inputSchema.required : [];
  for (const { name, schema } of argumentsOf(tool)) {
    const threshold = isObject(thresholds) ? thresholds[name] : undefined;
    const present = required.includes(name) || schema.default !== undefined;
    if (
      typeof threshold === 'number' &&
      typeof schema.maximum === 'number' &&
      present &&
      threshold >= schema.maximum
    )
      found(
        ['requires_approval_above', name],
        `requires_approval_above.${name}`,
        `\`${name}\` is at most ${schema.maximum}; lower the threshold`,
      );
  }
  if (always === true && tool.approvalRules.some(({ id }) => id === 'approval.when'))
    found(['approval', 'when'], 'approval.when', '`requires_approval` always asks; remove one', 'warning');
  return findings;
}
