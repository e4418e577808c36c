import type { Expression } from '../cel/expression.js';
import type { Path } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import type { ToolSpec } from '../manifest/tool.js';
import { hasEffect, type Tool } from '../policy.js';
import { hint } from '../values/suggest.js';
import { CALLER_NAMES, type Findings, type Vocabulary } from './names.js';
import type { Entry } from './tool.js';

export function compileVouches(
  { vouches = {} }: ToolSpec,
  path: Path,
  vocabulary: Vocabulary,
  findings: Findings,
): Tool['vouches'] {
  return Object.entries(vouches).map(([name, source]): [string, Expression] => {
    const at = [...path, 'vouches', name];
    const expression = findings.expression(at, source, { ...vocabulary, names: [...CALLER_NAMES, 'result'] });
    if (expression.functions.has('trusted') || expression.functions.has('vouched'))
      findings.problem(at, '`trusted()` and `vouched()` cannot be used in `vouches`; use them in a rule');
    return [name, expression];
  });
}

/** Warns of each rule that asks about a set which no tool fills, and of a set that its own call would plant. */
export function checkSets(
  entries: Entry[],
  tools: Map<string, Tool>,
  manifest: Manifest,
  findings: Findings,
): void {
  const specs = [...manifest.tools, ...entries.map(({ spec }) => spec)];
  const filled = new Set(specs.flatMap(({ vouches = {} }) => Object.keys(vouches)));
  for (const { spec, path } of entries) {
    const tool = tools.get(spec.name);
    for (const [name, { names }] of tool && hasEffect(tool) ? tool.vouches : []) {
      if (names.has('args'))
        findings.warning(
          [...path, 'vouches', name],
          'what an untrusted session sends to a tool with a side effect is planted, and so is not vouched for; if this tool only checks, give it `side_effect: read`',
        );
    }
    const {
      authorization = [],
      constraints = [],
      callPolicy = [],
      resultPolicy = [],
      approvalRules = [],
    } = tool ?? {};
    const rules = [...authorization, ...constraints, ...callPolicy, ...resultPolicy, ...approvalRules];
    for (const set of new Set(rules.flatMap(({ test }) => [...(test?.sets ?? [])]))) {
      if (!filled.has(set))
        findings.warning(
          path,
          `no tool vouches for \`${set}\`, so \`vouched()\` is always false${hint(set, filled)}`,
        );
    }
  }
}
