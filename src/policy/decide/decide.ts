import { rowsIn } from '../actions/traits.js';
import { budgetDraws, describeUse, exceeds, rateDraws, type Draw } from './allowances.js';
import { checkArgumentGuards, pathsToResolve } from '../arguments/guards.js';
import { asOffered } from '../arguments/offered-schema.js';
import { viewsOf } from '../context/scope.js';
import type { Decision, Denial, Need, Question } from './decision.js';
import { grantedTool, missingScopes, usableTools } from './grants.js';
import { RuleEvaluation } from './rule-evaluation.js';
import { own, type JsonObject } from '../values/json.js';
import { HANDOFF_TOOL, type Policy, type Rule, type Tool } from '../policy.js';
import { callError, type ErrorCode } from '../call/refusals.js';
import { excerpt } from '../values/suggest.js';

type Stop = Denial | Need | undefined;

const STRICTNESS = { allow: 0, require_approval: 1, deny: 2, incomplete: 3 };

/**
 * Judges one call. It is pure: the time and all that was looked up arrive in `question`, and what is still
 * missing comes back as a `Need`. `judge()` drives it with lookups.
 *
 * @example
 * const answer = decide(policy, { caller, tool: 'refund', args: { cents: 500 }, labels: {}, now, facts: { order } });
 */
export function decide(policy: Policy, question: Question): Decision | Need {
  const tool = toolFor(policy, question);
  if (!tool) return refuse('grant', 'unknown_tool', `There is no tool named \`${excerpt(question.tool)}\`.`);
  const answer = decideFor(policy, question, tool);
  if (answer.verdict !== 'deny') return answer;
  const alternatives = usableTools(policy, question.caller, tool.alternatives).map(({ name }) => name);
  return alternatives.length > 0 ? { ...answer, error: { ...answer.error, alternatives } } : answer;
}

/** The tool that a call is for. One outside the caller's grant looks exactly like one that does not exist. */
export function toolFor(
  policy: Policy,
  { caller, tool, mode, schema }: Pick<Question, 'caller' | 'tool' | 'mode' | 'schema'>,
): Tool | undefined {
  return mode === 'handoff'
    ? policy.tools.get(HANDOFF_TOOL)
    : asOffered(grantedTool(policy, caller, tool), schema);
}

function refuse(rule: string, code: ErrorCode, message: string, details?: JsonObject): Denial {
  return {
    verdict: 'deny',
    rule,
    error: callError(code, message, details),
    trace: [{ rule, outcome: 'deny' }],
  };
}

function decideFor(policy: Policy, question: Question, tool: Tool): Decision | Need {
  if (question.disabled) return refuse('switch', 'tool_disabled', question.disabled);
  if (tool.unavailable)
    return refuse('catalogue', 'tool_disabled', `\`${tool.name}\` cannot be called: ${tool.unavailable}.`);
  if (question.mode === 'execute' && !tool.run) {
    return refuse(
      'run',
      'blocked',
      `\`${tool.name}\` has no back end here; only a client behind the LLM proxy can run it.`,
    );
  }
  const scopes = missingScopes(tool, question.caller);
  if (scopes.length > 0)
    return refuse('required_scope', 'not_authorized', `This session lacks the scope ${scopes.join(', ')}.`);

  const read = tool.readArguments(question.args);
  if (!read.ok) {
    const details = read.mismatches && {
      problems: read.mismatches.map(({ path, message }) => ({ path, message })),
    };
    return refuse(
      'arguments',
      'invalid_arguments',
      `The arguments cannot be used: ${read.problem}.`,
      details,
    );
  }
  const { args } = read;
  const guarded = checkGuards(policy, question, tool, args);
  if (guarded) return guarded;

  const names: string[] = [];
  for (const name of tool.reads.call)
    if (policy.facts.has(name) && own(question.facts, name) === undefined) names.push(name);
  if (names.length > 0) return { verdict: 'incomplete', args, need: 'facts', names };

  return viewsOf(question.caller, question.labels, tool.reads.call)
    .map((view) => evaluateRules(policy, new RuleEvaluation(question, tool, args, view)))
    .reduce(stricter);
}

/** Of two permits, the larger of each cost stands too. */
function stricter(first: Decision | Need, second: Decision | Need): Decision | Need {
  const answer = STRICTNESS[second.verdict] > STRICTNESS[first.verdict] ? second : first;
  if (
    answer.verdict === 'incomplete' ||
    answer.verdict === 'deny' ||
    !('reasons' in first && 'reasons' in second)
  )
    return answer;
  const draws = first.draws.map((draw, index) => ({
    ...draw,
    amount: Math.max(draw.amount, second.draws[index]?.amount ?? 0),
  }));
  const alsoAsking = [first, second]
    .flatMap(({ reasons, alsoAsking: more = [] }) => [...reasons.map(({ rule }) => rule), ...more])
    .filter((id) => !answer.reasons.some(({ rule }) => rule === id));
  return { ...answer, draws, ...(alsoAsking.length > 0 && { alsoAsking }) };
}

function checkGuards(
  { baseDir, policyPaths }: Policy,
  { realPaths = {} }: Question,
  { guards }: Tool,
  args: JsonObject,
): Stop {
  if (!guards) return undefined;
  const names = pathsToResolve(guards, args, baseDir).filter((path) => own(realPaths, path) === undefined);
  if (names.length > 0) return { verdict: 'incomplete', args, need: 'realPaths', names };
  const violation = checkArgumentGuards(guards, args, baseDir, realPaths, policyPaths);
  if (!violation) return undefined;
  const rule = `guards.${violation.argument}.${violation.guard}`;
  return { ...refuse(rule, 'constraint_violated', violation.message, { rule }), args };
}

function evaluateRules(policy: Policy, evaluation: RuleEvaluation): Decision | Need {
  const { tool, args, trace, reasons } = evaluation;
  const draws: Draw[] = [];
  const stop =
    requireAll(evaluation, tool.authorization, 'not_authorized') ??
    requireAll(evaluation, tool.constraints, 'constraint_violated') ??
    applyCallPolicy(evaluation) ??
    checkAllowances(evaluation, draws) ??
    checkApproval(evaluation, policy.manifest.defaults.max_pending_approvals);
  return stop ?? { verdict: reasons.length > 0 ? 'require_approval' : 'allow', args, reasons, draws, trace };
}

function requireAll(evaluation: RuleEvaluation, rules: Rule[], code: ErrorCode): Stop {
  for (const rule of rules) {
    const holds = evaluation.holds(rule, code);
    if (typeof holds === 'object') return holds;
    if (holds !== undefined) evaluation.note(rule, holds ? 'pass' : 'deny');
    if (holds || rule.shadow) continue;
    const fallback =
      code === 'not_authorized'
        ? 'This user is not allowed to do that.'
        : `The call breaks the rule \`${rule.test?.source}\`.`;
    return evaluation.deny(rule.id, code, rule.message ?? fallback);
  }
  return undefined;
}

function applyCallPolicy(evaluation: RuleEvaluation): Stop {
  const { tool, view, question } = evaluation;
  for (const rule of tool.callPolicy) {
    if (rule.agents && !rule.agents.includes(view.agent)) continue;
    const matched = evaluation.holds(rule);
    if (typeof matched === 'object') return matched;
    if (matched === false) evaluation.note(rule, 'skip');
    if (!matched) continue;

    const [label] = rule.action === 'allow_in_safe_context' ? view.labels : [];
    if (rule.action === 'require_approval')
      evaluation.ask(rule, rule.message ?? `the call policy asks for approval${causeOf(evaluation)}`);
    else evaluation.note(rule, label || rule.action === 'block_always' ? 'deny' : 'pass');
    if (rule.shadow) continue;
    if (rule.action === 'block_always')
      return evaluation.deny(
        rule.id,
        'blocked',
        rule.message ?? `Policy blocks this use of \`${tool.name}\`.`,
      );
    if (!label) return undefined;
    const message = `${rule.message ?? `\`${tool.name}\` needs a safe context`}${causeOf(evaluation)}.`;
    return evaluation.deny(rule.id, 'unsafe_context', message, {
      label,
      caused_by: question.labels[label]?.call ?? null,
    });
  }
  return undefined;
}

function causeOf({ view, question }: RuleEvaluation): string {
  const [label] = view.labels;
  const cause = label && question.labels[label];
  return cause ? `; this session read ${label} data from \`${cause.tool}\` (${cause.call})` : '';
}

function checkAllowances(evaluation: RuleEvaluation, draws: Draw[]): Stop {
  const { tool, args, question } = evaluation;
  draws.push(...rateDraws(tool.name, tool.rates, question.caller));
  for (const { budget, amount, ceilings } of tool.costs) {
    const cost = evaluation.value(`cost.${budget}`, amount);
    if ('verdict' in cost) return cost;
    // A negative cost would pay into the budget.
    if (typeof cost.value !== 'number' || cost.value < 0) return evaluation.unevaluable(`cost.${budget}`, '');
    draws.push(...budgetDraws(budget, ceilings, cost.value, question.caller));
  }

  for (const draw of draws) {
    const level = own(question.levels, draw.bucket);
    if (!level) return { verdict: 'incomplete', args, need: 'levels', draws };
    if (!exceeds(draw, level)) continue;
    const seconds = level.retryAfterMs === undefined ? undefined : Math.ceil(level.retryAfterMs / 1000);
    const retry = seconds === undefined ? '' : ` Try again in ${seconds} s.`;
    const details = {
      limit: draw.limit,
      per: draw.per,
      ...(seconds !== undefined && { retry_after_seconds: seconds }),
    };
    if (draw.kind === 'rate') {
      const message = `\`${tool.name}\` is limited to ${draw.limit} calls in ${(draw.windowMs ?? 0) / 1000} s (${draw.per}).${retry}`;
      return evaluation.deny('rate_limit', 'rate_limited', message, details);
    }
    const [id, use] = [
      `budgets.${draw.name}`,
      `${describeUse(draw, level.used)}, and this call costs ${draw.amount}`,
    ];
    if (draw.onExceed === 'deny')
      return evaluation.deny(id, 'budget_exceeded', `${use}.${retry}`, { ...details, used: level.used });
    evaluation.ask({ id }, use);
  }
  return undefined;
}

function checkApproval(evaluation: RuleEvaluation, maxPending: number): Stop {
  const { tool, args, question, reasons } = evaluation;
  if (tool.reads.call.has('preview') && question.preview === undefined)
    return { verdict: 'incomplete', args, need: 'preview' };
  for (const rule of tool.approvalRules) {
    const asks = evaluation.holds(rule);
    if (typeof asks === 'object') return asks;
    if (asks) evaluation.ask(rule, rule.message ?? rule.id);
    else evaluation.note(rule, 'skip');
  }
  // A rule must not pass on rows that it never saw.
  const partial = rowsIn(tool.preview, question.preview)?.partial;
  if (partial && tool.reads.call.has('preview') && !reasons.some(({ rule }) => rule === 'approval.when'))
    evaluation.ask({ id: 'approval.when' }, 'its preview has more rows than `max_rows` lets the rule read');
  if (question.uncertain) evaluation.ask({ id: 'uncertain' }, 'the agent marked this call as uncertain');

  const [first] = reasons;
  if (first && question.caller.autonomous) {
    return evaluation.deny(
      first.rule,
      'approval_unavailable',
      `This call needs approval (${first.message}), and this session has no one to ask.`,
    );
  }
  if (first && (question.pending ?? 0) >= maxPending) {
    return evaluation.deny(
      'max_pending_approvals',
      'approval_unavailable',
      `This session is at its limit of ${maxPending} pending approvals.`,
    );
  }
  return undefined;
}
