import { compileExpression, test, type Expression, type Scope } from '../policy/cel/expression.js';
import { scopeFor, viewsOf, type View } from '../policy/context/scope.js';
import { VouchedAnswers } from '../policy/context/vouches.js';
import type { Step } from '../policy/decide/decision.js';
import { own, type JsonObject } from '../policy/values/json.js';
import type { Tool } from '../policy/policy.js';
import { questionOf, type CallRecord, type ExplainedRule } from './record.js';
import { rulesOf } from './rules.js';

/** The value of each field that the expression reads, or of the nearest thing above it that exists. */
function valuesSeen({ names, paths }: Expression, scope: Scope): JsonObject {
  const all = [...names, ...paths];
  const values: JsonObject = {};
  for (const leaf of all.filter((path) => !all.some((other) => other.startsWith(`${path}.`)))) {
    for (let steps = leaf.split('.'); steps.length > 0; steps = steps.slice(0, -1)) {
      const path = steps.join('.');
      const found = compileExpression(path === 'now' ? 'string(now)' : path).evaluate(scope);
      if (!found.ok) continue;
      values[path] = found.value;
      break;
    }
  }
  return values;
}

/** The recorded trace of a call, with the values that each rule saw. `tool` is as the manifest then declared it. */
export function explain(record: CallRecord, args: JsonObject, trace: Step[], tool?: Tool): ExplainedRule[] {
  const { caller, now, labels, facts, preview } = questionOf(record);
  const values = { ...facts, ...(preview !== undefined && { preview }) };
  const scopeUnder = (view: View | undefined, asked: JsonObject = {}): Scope => {
    const trusted = (value: string): boolean => {
      const known = own(record.trusted, value);
      if (known === undefined) throw new Error('not looked up');
      return (asked[`trusted(${JSON.stringify(value)})`] = known);
    };
    const vouched = (value: string, set: string): boolean =>
      (asked[`vouched(${JSON.stringify(value)}, '${set}')`] = new VouchedAnswers(record.vouched).ask(
        value,
        set,
      ));
    return scopeFor({ caller, args, now, values, trusted, vouched }, tool, view);
  };
  const heard = trace.map((step) => ({ step, rule: step.expression && compileExpression(step.expression) }));

  // The trace is that of the strictest view, which may be an ancestor's name or fewer labels.
  const requirements = [...(tool?.authorization ?? []), ...(tool?.constraints ?? [])].map(({ id }) => id);
  const views = viewsOf(caller, labels, tool?.reads.call ?? new Set());
  const fits = (view: View): boolean =>
    heard.every(({ step: { rule: id, outcome }, rule }) => {
      if (!rule || outcome === 'error') return true;
      return (
        test(rule, scopeUnder(view)) === (requirements.includes(id) ? outcome === 'pass' : outcome !== 'skip')
      );
    });
  const view = views.find(fits) ?? views[0];

  const explained = heard.map(({ step, rule }): ExplainedRule => {
    const seen: JsonObject = {};
    if (rule) {
      const asked: JsonObject = {};
      rule.evaluate(scopeUnder(view, asked));
      Object.assign(seen, valuesSeen(rule, scopeUnder(view)), asked);
    }
    if (tool?.callPolicy.some(({ id, action }) => id === step.rule && action === 'allow_in_safe_context'))
      seen['session.safe'] = !view?.labels.length;
    return { ...step, values: seen };
  });
  const unheard = (tool ? rulesOf(tool) : []).filter(
    ({ id }) => !id.startsWith('cost.') && !trace.some(({ rule }) => rule === id),
  );
  return [
    ...explained,
    ...unheard.map(({ id, test: rule }): ExplainedRule => ({
      rule: id,
      outcome: 'not_reached',
      expression: rule?.source,
      values: {},
    })),
  ];
}
