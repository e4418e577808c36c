import { compileExpression, type Expression } from '../cel/expression.js';
import { own } from '../values/json.js';
import type { Path } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import { RISK_TIERS, type RuleSpec, type ToolSpec } from '../manifest/tool.js';
import type { Rule, Tool } from '../policy.js';
import { hint } from '../values/suggest.js';
import { approversOf, compileSummary } from './approvers.js';
import type { Findings, Vocabulary } from './names.js';

export interface RuleSite {
  path: Path;
  manifest: Manifest;
  findings: Findings;
  vocabulary: Vocabulary;
  hasPreview: boolean;
  declared: boolean;
}

type Rules = Pick<
  Tool,
  | 'authorization'
  | 'constraints'
  | 'callPolicy'
  | 'resultPolicy'
  | 'approvalRules'
  | 'approvers'
  | 'summary'
  | 'costs'
  | 'reads'
>;

const ONE = compileExpression('1');

export function compileRules(spec: ToolSpec, site: RuleSite): Rules {
  const { manifest, findings, vocabulary } = site;
  const expression = (path: Path, source: string, ...extra: string[]): Expression =>
    findings.expression([...site.path, ...path], source, {
      ...vocabulary,
      names: [...vocabulary.names, ...extra],
    });
  const rule = (key: string, from: Omit<RuleSpec, 'action'>, index: number, ...extra: string[]): Rule => {
    const source = from.rule ?? from.when;
    const test =
      source === undefined
        ? undefined
        : expression([key, index, from.rule ? 'rule' : 'when'], source, ...extra);
    const alone = key === 'authorization' && spec.authorization?.length === 1;
    return {
      id: from.id ?? (alone ? key : `${key}[${index}]`),
      test,
      message: from.message,
      shadow: from.shadow ?? false,
    };
  };

  const callPolicy: Rules['callPolicy'] = (spec.call_policy ?? []).map((from, index) => {
    return { ...rule('call_policy', from, index), agents: from.agents, action: from.action };
  });
  callPolicy.push({
    id: 'call_policy.default',
    action: manifest.defaults.call_policy[spec.side_effect],
    shadow: false,
  });

  const resultPolicy: Rules['resultPolicy'] = (spec.result_policy ?? []).map(({ action, ...from }, index) => {
    return {
      ...rule('result_policy', from, index, 'result'),
      agents: from.agents,
      stripHidden: from.strip_hidden,
      action,
    };
  });
  const fallback = manifest.defaults.result_policy[site.declared ? 'declared' : 'discovered'];
  resultPolicy.push({ id: 'result_policy.default', action: [fallback], shadow: false });
  if (!manifest.models.quarantine && resultPolicy.some(({ action }) => action.includes('dual_llm'))) {
    findings.warning(
      [...site.path, 'result_policy'],
      '`dual_llm` withholds every result until you set `models.quarantine`',
    );
  }

  const approvalRules = standingApproval(spec);
  for (const [name, threshold] of Object.entries(spec.requires_approval_above ?? {})) {
    // A call that leaves the amount out may well mean "all of it".
    const amount = /^[A-Za-z_][\w.]*$/.test(name) ? `args.${name}` : `args[${JSON.stringify(name)}]`;
    const source = `${amount.includes('[') ? '' : `!has(${amount}) || `}${amount} > ${threshold}`;
    const test = expression(['requires_approval_above', name], source);
    approvalRules.push({
      id: `requires_approval_above.${name}`,
      test,
      message: `${name} is above ${threshold}`,
      shadow: false,
    });
  }
  if (spec.approval?.when !== undefined) {
    const test = expression(
      ['approval', 'when'],
      spec.approval.when,
      ...(site.hasPreview ? ['preview'] : []),
    );
    approvalRules.push({ id: 'approval.when', test, message: test.source, shadow: false });
  }

  const costs: Rules['costs'] = Object.entries(spec.cost ?? {}).map(([budget, source]) => {
    const ceilings = own(manifest.budgets, budget);
    if (!ceilings)
      findings.problem(
        [...site.path, 'cost', budget],
        `there is no budget \`${budget}\`${hint(budget, Object.keys(manifest.budgets))}`,
      );
    return { budget, amount: expression(['cost', budget], source), ceilings: ceilings ?? [] };
  });
  for (const [budget, ceilings] of Object.entries(manifest.budgets)) {
    if (own(spec.cost, budget) === undefined && ceilings.some(({ meter }) => meter === 'calls'))
      costs.push({ budget, amount: ONE, ceilings });
  }

  const authorization = (spec.authorization ?? []).map((from, index) => rule('authorization', from, index));
  const constraints = (spec.constraints ?? []).map((from, index) => rule('constraints', from, index));
  const call = namesIn([
    ...authorization,
    ...constraints,
    ...callPolicy,
    ...approvalRules,
    ...costs.map(({ amount }) => ({ test: amount })),
  ]);
  const reads = { call, result: namesIn(resultPolicy) };
  return {
    authorization,
    constraints,
    callPolicy,
    resultPolicy,
    approvalRules,
    approvers: approversOf(spec, site),
    summary: compileSummary(spec, site),
    costs,
    reads,
  };
}

function namesIn(rules: { test?: Expression; agents?: string[] }[]): Set<string> {
  return new Set(rules.flatMap(({ test, agents }) => [...(test?.names ?? []), ...(agents ? ['agent'] : [])]));
}

function standingApproval({ requires_approval, approval, side_effect, risk_tier }: ToolSpec): Rule[] {
  const always = (id: string, message: string): Rule[] => [{ id, message, shadow: false }];
  if (requires_approval) return always('requires_approval', 'this tool always needs approval');
  if (approval?.when !== undefined) return [];
  if (side_effect === 'destructive' || side_effect === 'irreversible')
    return always('side_effect', `this tool is ${side_effect}`);
  return risk_tier >= 3 ? always('risk_tier', `this tool's risk is ${RISK_TIERS[risk_tier]}`) : [];
}
