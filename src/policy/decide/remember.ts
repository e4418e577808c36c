import type { RememberTerms } from '../call/call.js';
import { comparisonsIn, type Direction } from '../cel/comparisons.js';
import { LABELS, type Labels } from '../context/scope.js';
import { canonicalJson, isObject, own, type Json, type JsonObject } from '../values/json.js';
import type { Rule, Tool } from '../policy.js';
import type { Permit } from './decision.js';

const THRESHOLD = 'requires_approval_above.';

/** A threshold's name is a path when it looks like one, as it is in the threshold's own rule. */
function amountIn(args: JsonObject, name: string): Json | undefined {
  const steps = /^[A-Za-z_][\w.]*$/.test(name) ? name.split('.') : [name];
  return steps.reduce<Json | undefined>(
    (within, step) => (isObject(within) ? own(within, step) : undefined),
    args,
  );
}

/** An argument's own name may hold a dot. */
function valueIn(args: JsonObject, name: string): Json | undefined {
  return amountIn(args, name) ?? own(args, name);
}

/** Every rule that asks, also those that do so only under an ancestor's name or fewer labels. */
function askingIn({ reasons, alsoAsking = [] }: Permit): string[] {
  return [...new Set([...reasons.map(({ rule }) => rule), ...alsoAsking])];
}

/**
 * The rules whose question one answer can settle for later calls. The agent's doubt, a budget and a rule on the preview
 * are each about one call alone. A manifest chooses its own ids, so one that could be any of those is left out too,
 * and so is one that two rules share.
 */
function lastingRules({ callPolicy, approvalRules }: Tool): Rule[] {
  const rules = [...callPolicy, ...approvalRules];
  const onPreview = rules.filter(({ test }) => test?.names.has('preview')).map(({ id }) => id);
  const shared = (id: string): boolean => rules.filter((rule) => rule.id === id && !rule.shadow).length > 1;
  return rules.filter(
    ({ id }) => id !== 'uncertain' && !id.startsWith('budgets.') && !onPreview.includes(id) && !shared(id),
  );
}

/** The call policy asks only because no earlier rule let the call through, so those rules set its threshold too. */
function rulesPassed({ callPolicy }: Tool, asking: Rule[]): Rule[] {
  const last = callPolicy.findLastIndex((rule) => asking.includes(rule));
  return callPolicy
    .slice(0, Math.max(last, 0))
    .filter(({ action, shadow }) => action.startsWith('allow') && !shadow);
}

/**
 * The amounts that made the rules ask. One of which more is worse, as in `when: cents > 100`, may shrink. Any other, as
 * in `when: price < 10`, is fixed.
 */
function amountsOf(
  tool: Tool,
  asking: Rule[],
  args: JsonObject,
  names: string[],
): { ceilings: string[]; fixed: string[] } {
  const argumentAt = (path: string): string[] => {
    const name = path.replace(/^args\./, '');
    return name !== path || names.includes(name.split('.')[0] ?? '') ? [name] : [];
  };
  const compared = (rules: Rule[], sign: Direction): { name: string; rises: boolean }[] =>
    rules
      .flatMap(({ test }) => (test ? comparisonsIn(test.source) : []))
      .flatMap(([path, direction]) => argumentAt(path).map((name) => ({ name, rises: direction === sign })));
  const uses = [...compared(asking, 1), ...compared(rulesPassed(tool, asking), -1)];
  const fixed = uses.flatMap(({ name, rises }) => (rises ? [] : name));
  const thresholds = tool.approvalRules.flatMap(({ id }) =>
    id.startsWith(THRESHOLD) ? id.slice(THRESHOLD.length) : [],
  );
  const read = asking
    .flatMap(({ test }) => (test ? [...test.names, ...test.paths] : []))
    .flatMap(argumentAt)
    .filter((name) => typeof amountIn(args, name) === 'number');
  return { ceilings: [...new Set([...thresholds, ...uses.map(({ name }) => name), ...read])], fixed };
}

/** What "and others like it" would mean for this request. Undefined when it could cover nothing. */
export function termsFor(tool: Tool, permit: Permit, labels: Labels): RememberTerms | undefined {
  const { remember } = tool.approvers;
  const ids = askingIn(permit);
  const asking = lastingRules(tool).filter(({ id }) => ids.includes(id));
  if (!remember || asking.length === 0) return undefined;
  const { args } = permit;
  const declared = isObject(tool.inputSchema.properties) ? Object.keys(tool.inputSchema.properties) : [];
  const names = [...new Set([...declared, ...Object.keys(args)])];
  const { ceilings, fixed } = amountsOf(tool, asking, args, names);
  const same = [...new Set([...remember.same, ...fixed])];
  const amounts = ceilings.filter((name) => !same.includes(name));
  return {
    same: same.map((argument) => ({ argument, value: valueIn(args, argument) })),
    at_most: amounts.map((argument) => ({ argument, value: amountIn(args, argument) })),
    free: names.filter((name) => !same.includes(name) && !amounts.includes(name)),
    rules: [...new Set(asking.map(({ id }) => id))],
    labels: LABELS.filter((label) => labels[label]),
    max: remember.max,
    seconds: remember.forMs / 1000,
  };
}

/**
 * Whether a call is like the one that was approved. It takes a permit, so it has no say over a call that a rule, a limit
 * or a switch denies. The definition, the target, the time and the count are for whoever keeps the approval to check.
 */
export function isWithin(terms: RememberTerms, permit: Permit, labels: Labels): boolean {
  const { args } = permit;
  const equal = (left?: Json, right?: Json): boolean =>
    left === undefined || right === undefined ? left === right : canonicalJson(left) === canonicalJson(right);
  const named = [...terms.free, ...[...terms.same, ...terms.at_most].map(({ argument }) => argument)];
  return (
    // An open schema takes arguments that the voter was not told of, such as a `bcc`.
    Object.keys(args).every((name) => named.includes(name)) &&
    askingIn(permit).every((rule) => terms.rules.includes(rule)) &&
    LABELS.every((label) => !labels[label] || terms.labels.includes(label)) &&
    terms.same.every(({ argument, value }) => equal(valueIn(args, argument), value)) &&
    terms.at_most.every(({ argument, value }) => {
      const amount = amountIn(args, argument);
      // An amount that is left out, or is not a number, has no order. It may well mean "all of it".
      return typeof amount === 'number' && typeof value === 'number' ? amount <= value : equal(amount, value);
    })
  );
}
