import { test, type Evaluation, type Expression, type Scope } from '../cel/expression.js';
import { TOO_COSTLY } from '../cel/functions.js';
import { scopeFor, type View } from '../context/scope.js';
import { VouchedAnswers } from '../context/vouches.js';
import type { Denial, Need, Question, Reason, Step } from './decision.js';
import { own, type JsonObject } from '../values/json.js';
import type { Rule, Tool } from '../policy.js';
import { callError, type ErrorCode } from '../call/refusals.js';

/** The evaluation of one call's rules under one view: its scope, its trace, and what it has found so far. */
export class RuleEvaluation {
  readonly trace: Step[] = [];
  readonly reasons: Reason[] = [];
  readonly #scope: Scope;
  readonly #unknown = new Set<string>();
  readonly #vouched: VouchedAnswers;

  constructor(
    readonly question: Question,
    readonly tool: Tool,
    readonly args: JsonObject,
    readonly view: View,
  ) {
    const { caller, now, facts = {}, preview } = question;
    // An error, not false: CEL carries on past one, so a single pass collects every value that matters.
    const trusted = (value: string): boolean => {
      const known = own(question.trusted, value);
      if (known !== undefined) return known;
      this.#unknown.add(value);
      throw new Error('not looked up');
    };
    const values = preview === undefined ? facts : { ...facts, preview };
    this.#vouched = new VouchedAnswers(question.vouched);
    this.#scope = scopeFor({ caller, args, now, values, trusted, vouched: this.#vouched.ask }, tool, view);
  }

  /** Whether a rule holds. One that cannot be evaluated ends the evaluation, unless it is a shadow. */
  holds(rule: Rule, onError: ErrorCode = 'policy_error'): boolean | undefined | Denial | Need {
    if (!rule.test) return true;
    const result = test(rule.test, this.#scope);
    if (typeof result === 'boolean') return result;
    const need = this.#lookUp();
    if (need) return need;
    this.note(rule, 'error', result.problem);
    if (rule.shadow) return undefined;
    // A record that does not exist must look like one that is somebody else's.
    const notFound = [...rule.test.names].some((name) => own(this.question.facts, name) === null);
    if (notFound && onError !== 'policy_error') return false;
    return this.unevaluable(rule.id, result.problem);
  }

  value(id: string, expression: Expression): Extract<Evaluation, { ok: true }> | Denial | Need {
    const result = expression.evaluate(this.#scope);
    if (result.ok) return result;
    const need = this.#lookUp();
    if (need) return need;
    this.note({ id, test: expression }, 'error', result.problem);
    return this.unevaluable(id, result.problem);
  }

  note(
    { id, test, shadow }: Partial<Rule> & { id: string },
    outcome: Step['outcome'],
    problem?: string,
  ): void {
    const step: Step = { rule: id, outcome };
    if (test) step.expression = test.source;
    if (problem) step.problem = problem;
    if (shadow) step.shadow = true;
    this.trace.push(step);
  }

  ask(rule: Partial<Rule> & { id: string }, message: string): void {
    this.note(rule, 'ask');
    if (!rule.shadow) this.reasons.push({ rule: rule.id, message });
  }

  deny(rule: string, code: ErrorCode, message: string, details?: JsonObject): Denial {
    if (this.trace.at(-1)?.rule !== rule) this.note({ id: rule }, 'deny');
    return {
      verdict: 'deny',
      rule,
      args: this.args,
      error: callError(code, message, { rule, ...details }),
      trace: this.trace,
    };
  }

  unevaluable(rule: string, problem: string): Denial {
    // Any other problem may quote a fact.
    const why = problem === TOO_COSTLY ? `: ${problem}` : ' for this call';
    return this.deny(rule, 'policy_error', `The rule \`${rule}\` could not be evaluated${why}.`);
  }

  #lookUp(): Need | undefined {
    const asked = this.#vouched.open;
    if (asked) return { verdict: 'incomplete', args: this.args, need: 'vouched', asked };
    if (this.#unknown.size === 0) return undefined;
    return { verdict: 'incomplete', args: this.args, need: 'trusted', names: [...this.#unknown] };
  }
}
