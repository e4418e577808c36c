import { scanForInjection } from '../guards/injection.js';
import type { Draw, Levels } from '../policy/decide/allowances.js';
import type { Call } from '../policy/call/call.js';
import { LABELS, type Label, type Labels } from '../policy/context/scope.js';
import { toolFor } from '../policy/decide/decide.js';
import type { Decision, Question } from '../policy/decide/decision.js';
import type { Caller } from '../policy/decide/grants.js';
import { own, textOf, type Json, type JsonObject } from '../policy/values/json.js';
import { withoutMedia } from '../policy/context/media.js';
import { judge, type Lookups } from '../policy/decide/judge.js';
import { HANDOFF_TOOL, hasEffect, type Policy, type Tool } from '../policy/policy.js';
import { scannedText, visiblePart } from '../policy/context/hidden-text.js';
import { answersFrom, filtered, memberOf, vouchedBy, type Sets } from '../policy/context/vouches.js';
import { originOf, plantedBy, type Source } from '../policy/context/provenance.js';
import { fieldsOf, writtenOf } from '../policy/context/written.js';
import { classifyResult, offSchema, trustOf } from '../policy/context/classify-result.js';
import { Counters } from './counters.js';
import type { SessionSpec, StepSpec } from './scenario.js';

type Trust = NonNullable<Call['trust']>;

/** What a simulation takes from the world outside it. */
export interface SimulationInputs extends Pick<Lookups, 'realPaths'> {
  /** When it starts, in milliseconds. */
  now: number;
}

/** What one step comes to. It changes nothing until it is kept. */
export interface StepOutcome {
  decision: Decision;
  question: Question;
  tool?: Tool;
  /** What the rules need and the step does not give. */
  lacking?: string;
  ran: boolean;
  /** `value` is without its hidden text, if a rule strips that. */
  result?: { value: Json; trust: Trust };
  /** What its result vouches for, planted or not. */
  vouches?: Sets;
  /** What its preview and result bring. */
  labels: Label[];
}

/** Labels that a file states, with no real call behind them. */
export function labelsGiven(carried: Label[]): Labels {
  return Object.fromEntries(carried.map((label) => [label, { call: 'given', tool: 'an earlier tool' }]));
}

function withoutRules(policy: Policy, name: string, skip: string[] = []): Policy {
  const tool = policy.tools.get(name);
  if (!tool || skip.length === 0) return policy;
  const kept = <T extends { id: string }>(rules: T[]): T[] => rules.filter(({ id }) => !skip.includes(id));
  const rules = {
    authorization: kept(tool.authorization),
    constraints: kept(tool.constraints),
    callPolicy: kept(tool.callPolicy),
    approvalRules: kept(tool.approvalRules),
  };
  const costs = tool.costs.filter(({ budget }) => !skip.includes(`cost.${budget}`));
  const left = [
    ...Object.values(rules).flatMap((list) => list.map(({ test }) => test)),
    ...costs.map(({ amount }) => amount),
  ];
  const needed = (read: string): boolean => read === 'agent' || left.some((test) => test?.names.has(read));
  const reads = { ...tool.reads, call: new Set([...tool.reads.call].filter(needed)) };
  return { ...policy, tools: new Map(policy.tools).set(name, { ...tool, ...rules, costs, reads }) };
}

/** Sessions played in memory: labels, provenance and counters carry from step to step. No tool runs, and no fact or model is asked. */
export class Simulation {
  readonly #counters = new Counters();
  #sources: Source[] = [];
  #labels: Labels = {};
  #sets: Sets = {};
  #root!: Caller;
  #now: number;
  #sessions = 0;
  #steps = 0;

  constructor(
    private readonly policy: Policy,
    private readonly inputs: SimulationInputs,
  ) {
    this.#now = inputs.now;
  }

  /** Starts a session. Counters stay, and so does what the same principal wrote while untrusted. */
  open({ role = '', principal = { id: 'user' }, agent, tools, prompt, ...rest }: SessionSpec): void {
    const { id = `session-${++this.#sessions}`, scopes = [], autonomous = false } = rest;
    const samePrincipal = this.#root?.principal.id === principal.id;
    this.#sources = this.#sources.filter(({ kind }) => kind === 'written' && samePrincipal);
    this.#labels = labelsGiven(LABELS.filter((label) => rest[label]));
    this.#sets = rest.vouched ?? {};
    const grant = { role, principal, scopes, autonomous, narrowedTo: tools ? [tools] : [] };
    this.#root = { id, rootId: id, agent: agent ?? null, agents: [agent ?? ''], ...grant };
    if (prompt) this.hear([prompt]);
  }

  hear(words: string[] = []): void {
    for (const text of words) this.#sources.push({ kind: 'user', text });
  }

  async try(step: StepSpec): Promise<StepOutcome> {
    const { given = {} } = step;
    const now = (step.at === undefined ? this.#now : Date.parse(step.at)) + (step.after ?? 0);
    const asked: Question = {
      caller: this.#callerOf(step),
      tool: step.tool,
      args: step.args,
      mode: step.tool === HANDOFF_TOOL ? 'handoff' : undefined,
      uncertain: step.uncertain,
      now,
      labels: given.labels ? labelsGiven(given.labels) : this.#labels,
      facts: step.facts,
      preview: step.preview,
      trusted: given.trusted,
      vouched: given.vouched,
      realPaths: given.real_paths,
      disabled: given.disabled,
      pending: given.pending,
    };
    const judged = await judge(withoutRules(this.policy, step.tool, given.skip), asked, {
      trusted: (values) => Promise.resolve(Object.fromEntries(values.map((one) => [one, this.#trusts(one)]))),
      vouched: (values) => Promise.resolve(answersFrom(this.#sets, values)),
      levels: (draws) => Promise.resolve(this.#levels(draws, now, given.used)),
      realPaths: this.inputs.realPaths,
    });
    const { decision, question } = judged;
    const tool = toolFor(this.policy, question);
    if (decision.verdict === 'deny' || !tool) return { ...judged, tool, ran: false, labels: [] };

    const outcome: StepOutcome = { ...judged, tool, ran: step.ran !== false && !tool.shadow, labels: [] };
    const value = outcome.ran ? step.result : undefined;
    const missing = [...tool.reads.result].filter(
      (name) => this.policy.facts.has(name) && own(step.facts, name) === undefined,
    );
    if (missing.length > 0)
      return value === undefined ? outcome : { ...outcome, lacking: `facts.${missing.join()}` };
    if (step.preview !== undefined)
      outcome.labels.push(...this.#screen(tool, step.preview, decision.args, question).labels);
    if (value === undefined) return outcome;
    if (offSchema(tool, value)) return { ...outcome, result: { value, trust: 'blocked' } };
    const { trust, labels, visible = value } = this.#screen(tool, value, decision.args, question);
    const { sets } = vouchedBy(tool, visible, { ...question, args: decision.args });
    return {
      ...outcome,
      result: { value: visible, trust },
      vouches: sets,
      labels: [...outcome.labels, ...labels],
    };
  }

  keep({ decision, question, tool, ran, result, labels, vouches = {} }: StepOutcome): void {
    const call = `step ${++this.#steps}`;
    this.#now = question.now;
    if (decision.verdict === 'deny' || !tool) return;
    const draws = decision.draws.filter(({ kind }) => ran || kind === 'rate');
    this.#counters.take(draws, question.now);
    if (ran && hasEffect(tool) && question.labels.untrusted) {
      const members = new Set(Object.values(this.#sets).flat().map(memberOf));
      const written = writtenOf(
        fieldsOf(decision.args),
        (field) => members.has(memberOf(field)) || this.#trusts(field),
      );
      this.#sources.push({ kind: 'written', ...written });
    }
    const planted = plantedBy(this.#sources, Object.values(vouches).flat());
    for (const [name, values] of Object.entries(filtered(vouches, (value) => !planted.has(value))))
      this.#sets = { ...this.#sets, [name]: [...(own(this.#sets, name) ?? []), ...values] };
    for (const label of labels) this.#labels = { [label]: { call, tool: tool.name }, ...this.#labels };
    if (result && result.trust !== 'blocked' && result.trust !== 'dual_llm')
      this.#sources.push({
        kind: result.trust,
        text: textOf(withoutMedia(result.value)),
        echo: textOf(decision.args),
      });
  }

  #trusts(value: string): boolean {
    return originOf(value, this.#sources).trusted;
  }

  #callerOf({ child = [] }: StepSpec): Caller {
    return child.reduce<Caller>(
      (parent, { agent = parent.agent, tools }) => ({
        ...parent,
        id: `${parent.id}-child`,
        agent,
        agents: [...parent.agents, agent ?? ''],
        narrowedTo: tools ? [...parent.narrowedTo, tools] : parent.narrowedTo,
      }),
      this.#root,
    );
  }

  #levels(draws: Draw[], now: number, used?: Record<string, number>): Levels {
    const levels = this.#counters.levels(draws, now);
    for (const { bucket, kind, name } of draws) {
      const amount = own(used, bucket) ?? own(used, kind === 'rate' ? 'rate_limit' : name);
      if (amount !== undefined) levels[bucket] = { used: amount };
    }
    return levels;
  }

  #screen(
    tool: Tool,
    value: Json,
    args: JsonObject,
    question: Question,
  ): { trust: Trust; labels: Label[]; visible?: Json } {
    const { caller, now, facts = {}, labels: carried } = question;
    const vouched = (text: string, set: string): boolean =>
      own(this.#sets, set)?.some((one) => memberOf(one) === memberOf(text)) ?? false;
    const setting = {
      caller,
      args,
      now,
      values: facts,
      vouched,
      trusted: (text: string) => this.#trusts(text),
    };
    const { actions, stripHidden } = classifyResult(tool, value, setting, carried);
    const visible = stripHidden && !actions.has('blocked') ? visiblePart(value) : undefined;
    return {
      ...trustOf(actions, tool.scan && scanForInjection(scannedText(value, visible)).length > 0),
      visible,
    };
  }
}
