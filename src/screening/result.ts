import type { Label, Labels, ScopeInput } from '../policy/context/scope.js';
import type { Masked, Redactor } from '../masking/redactor.js';
import type { CallError, Screened } from '../policy/call/call.js';
import { callError } from '../policy/call/refusals.js';
import type { Json } from '../policy/values/json.js';
import { withoutMedia } from '../policy/context/media.js';
import type { Policy, Tool } from '../policy/policy.js';
import { classifyResult, trustOf } from '../policy/context/classify-result.js';
import {
  joinAnswers,
  VouchedAnswers,
  type Sets,
  type Vouched,
  filtered,
  vouchedBy,
} from '../policy/context/vouches.js';
import { scannedText, visiblePart } from '../policy/context/hidden-text.js';
import { summarize } from './quarantine.js';
import { scanResult } from './scan.js';

/** A call's screened result, with what it vouches for. `planted` finds the values that an untrusted session wrote. */
export async function withVouches(
  screening: Screening,
  tool: Tool,
  input: Pick<ScopeInput, 'caller' | 'args'>,
  planted: (values: string[]) => Promise<Set<string>>,
): Promise<Screening> {
  if (tool.vouches.length === 0) return screening;
  const { value, visible = value } = screening.screened;
  const { sets, problems } = vouchedBy(tool, visible, { ...input, now: Date.now() });
  let vouches: Sets | undefined;
  try {
    const left = await planted(Object.values(sets).flat());
    vouches = filtered(sets, (one) => !left.has(one));
  } catch (error) {
    // The call has had its effect, and must be recorded all the same.
    problems.push(`nothing is vouched for: ${(error as Error).message}`);
  }
  return { ...screening, vouches, problem: screening.problem ?? problems[0] };
}

export interface Screening {
  screened: Screened<Masked<Json>>;
  /** What the family must be labelled with before the agent sees it. */
  labels: Label[];
  vouches?: Sets;
  /** For the audit log: the rule that applied, and why the value is withheld if that was not the rule's wish. */
  rule: string;
  problem?: string;
}

export interface Said {
  policy: Policy;
  tool: Tool;
  value: Masked<Json>;
  labels: Labels;
  /** Looks up what the result rules read. */
  setting(): Promise<Omit<ScopeInput, 'trusted' | 'vouched'>>;
  trusted(values: string[]): Promise<Record<string, boolean>>;
  vouched(asked: Sets): Promise<Vouched>;
  /** The user's own words, for the dual LLM. Without it, a `dual_llm` value is withheld. */
  request?: () => Promise<string>;
}

/** In place of a rule's id, for an answer that no rule could read. */
export const UNREADABLE = 'unreadable_answer';

/** A value that is kept on record and never shown to the agent, so it brings no label. */
export function withheld(value: Masked<Json>, rule: string, problem?: string): Screening {
  return { screened: { value, trust: 'blocked', flags: [] }, labels: [], rule, problem };
}

async function classify({ tool, value, labels, ...said }: Said): Promise<ReturnType<typeof classifyResult>> {
  const setting = await said.setting();
  // Left unbound, a fact's name would fall through to an argument of the agent's choosing.
  const missing = [...tool.reads.result].find(
    (name) => said.policy.facts.has(name) && !Object.hasOwn(setting.values, name),
  );
  if (missing) throw new Error(`the fact ${missing} was not looked up`);
  const known = new Map<string, boolean>();
  let vouched: Vouched = {};
  for (let round = 0; ; round++) {
    const answers = new VouchedAnswers(vouched);
    const unknown = new Set<string>();
    const trusted = (text: string): boolean => {
      if (known.has(text)) return known.get(text) === true;
      unknown.add(text);
      throw new Error('not looked up');
    };
    const verdict = classifyResult(tool, value, { ...setting, trusted, vouched: answers.ask }, labels);
    const { open } = answers;
    if ((unknown.size === 0 && !open) || round === 8) return verdict;
    if (open) vouched = joinAnswers(vouched, await said.vouched(open));
    for (const [text, is] of Object.entries(await said.trusted([...unknown]))) known.set(text, is);
  }
}

/** Decides how much the agent may see of something that a tool said. It never throws: what goes wrong withholds. */
export async function screenResult(said: Said): Promise<Screening> {
  const { policy, tool, value } = said;
  try {
    const { actions, rule, problem, stripHidden } = await classify(said);
    if (actions.has('blocked')) return withheld(value, rule, problem);
    const visible = stripHidden ? visiblePart(value) : undefined;
    const shown = visible ?? value;
    if (actions.has('dual_llm')) {
      if (!said.request) return withheld(value, rule);
      const text = typeof shown === 'string' ? shown : JSON.stringify(withoutMedia(shown));
      const answer = await summarize(policy.manifest, {
        tool: tool.name,
        request: await said.request(),
        text,
      });
      if ('withheld' in answer) return withheld(value, rule, answer.withheld);
      return {
        screened: { value, trust: 'dual_llm', flags: [], summary: answer.summary, visible },
        labels: trustOf(actions, false).labels,
        rule,
      };
    }
    const flags = tool.scan ? await scanResult(policy.manifest, scannedText(value, visible)) : [];
    const { trust, labels } = trustOf(actions, flags.length > 0);
    return { screened: { value, trust, flags, visible }, labels, rule };
  } catch (error) {
    return withheld(value, 'result_policy', (error as Error).message);
  }
}

/** What the caller is told in place of a result that is withheld. */
export function errorFor(callId: string, { screened, rule, problem }: Screening): CallError | undefined {
  if (screened.trust !== 'blocked') return undefined;
  if (rule !== 'output_schema' && rule !== UNREADABLE)
    return callError('result_withheld', 'The tool ran, but policy withholds its result.', { rule });
  const why = rule === UNREADABLE ? problem : "it does not fit the tool's result schema";
  return callError('invalid_result', `The tool ran, but its result is withheld: ${why}.`, {
    error_id: callId,
  });
}

interface Answered extends Pick<Screening, 'labels' | 'vouches'> {
  state: 'succeeded' | 'failed';
  changes: { error?: CallError; fault?: Masked<string>; result: Screening['screened'] };
  data: { result_rule: string; flags?: string[] };
}

/** How a screened result ends its call. An effect counts as executed whatever is wrong with its result. */
export function endingFor(
  { id, sideEffect }: { id: string; sideEffect?: string },
  screening: Screening,
  redact: Redactor,
): Answered {
  const { screened: result, labels, vouches, rule, problem } = screening;
  const error = errorFor(id, screening);
  const state = error?.code === 'invalid_result' && sideEffect === 'read' ? 'failed' : 'succeeded';
  const data = { result_rule: rule, flags: result.flags.length > 0 ? result.flags : undefined };
  return { state, changes: { error, fault: redact(problem), result }, labels, vouches, data };
}
