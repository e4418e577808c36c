import type { Policy } from '../policy/policy.js';
import { hint } from '../policy/values/suggest.js';
import { Simulation, type SimulationInputs, type StepOutcome } from './simulation.js';
import { rulesOf, unknownName } from './rules.js';
import type { Scenario, ScenarioFile, StepSpec } from './scenario.js';
import { describeLack, describeVerdict, verdictOf } from './verdict.js';

export interface ScenarioResult {
  name: string;
  passed: boolean;
  /** `file:line:column: what was expected and what came`, for the first step that went wrong. */
  problem?: string;
}

/** A slip in a name would get the call denied, or change nothing, and the step would pass without testing its rule. */
function slipIn(
  policy: Policy,
  step: StepSpec,
  { question, tool, decision }: StepOutcome,
): string | undefined {
  const { role } = question.caller;
  if (role === '') return 'there is no role; set `session.role`';
  const misnamed = unknownName(policy, role, step.tool);
  if (misnamed && step.expect?.code !== 'unknown_tool') return misnamed;
  const ids = tool && rulesOf(tool).map(({ id }) => id);
  const unknown = ids && step.given?.skip?.find((id) => !ids.includes(id));
  if (ids && unknown) return `there is no rule \`${unknown}\` to skip${hint(unknown, ids)}`;
  const code = decision.verdict === 'deny' ? decision.error.code : '';
  if (['invalid_arguments', 'policy_error'].includes(code) && !step.expect?.code && !step.expect?.rule)
    return `${outcomeOf(decision)} If that is the point, expect \`{ code: ${code} }\``;
  return undefined;
}

function outcomeOf(decision: StepOutcome['decision']): string {
  const problem = decision.trace.findLast((step) => step.problem && !step.shadow)?.problem;
  const detail =
    decision.verdict === 'deny' ? `: ${decision.error.message}${problem ? ` (${problem})` : ''}` : '';
  return `got ${describeVerdict(verdictOf(decision))}${detail}`;
}

function problemWith(policy: Policy, step: StepSpec, outcome: StepOutcome): string | undefined {
  const { decision, lacking, result } = outcome;
  if (lacking) return `the rules need ${describeLack(lacking)}, which the step does not give`;
  const slip = slipIn(policy, step, outcome);
  if (slip) return slip;
  if (!step.expect)
    return decision.verdict === 'deny' ? `expected it to run, ${outcomeOf(decision)}` : undefined;

  const { decision: wanted, code, rule, trust } = step.expect;
  const rules = decision.verdict === 'deny' ? [decision.rule] : decision.reasons.map((reason) => reason.rule);
  const fits =
    (wanted === 'stop' ? decision.verdict !== 'allow' : !wanted || wanted === decision.verdict) &&
    (code === undefined || code === verdictOf(decision).code) &&
    (rule === undefined || rules.includes(rule));
  if (!fits) return `expected ${[wanted, code, rule].filter(Boolean).join(', ')}, ${outcomeOf(decision)}`;
  if (trust && trust !== result?.trust)
    return `expected a result that is ${trust}, got ${result?.trust ?? 'none'}`;
  return undefined;
}

/** Plays each scenario from a clean slate, as far as its first step that goes wrong. */
export async function runScenarios(
  policy: Policy,
  file: ScenarioFile,
  inputs: SimulationInputs,
): Promise<ScenarioResult[]> {
  const firstProblem = async (scenario: Scenario, position: number): Promise<string | undefined> => {
    const simulation = new Simulation(policy, inputs);
    const session = { ...file.session, ...scenario.session };
    const { role, principal, agent, scopes, tools, autonomous } = session;
    simulation.open(session);
    for (const [index, written] of scenario.steps.entries()) {
      const step = { ...written, facts: { ...file.facts, ...scenario.facts, ...written.facts } };
      if (step.session)
        simulation.open({ role, principal, agent, scopes, tools, autonomous, ...step.session });
      simulation.hear(step.user);
      const outcome = await simulation.try(step);
      const problem = problemWith(policy, step, outcome);
      if (problem)
        return file.locate({
          path: ['scenarios', position, 'steps', index],
          message: `${step.tool}: ${problem}`,
        });
      simulation.keep(outcome);
    }
    return undefined;
  };

  const results: ScenarioResult[] = [];
  for (const [position, scenario] of file.scenarios.entries()) {
    const problem = await firstProblem(scenario, position);
    results.push({ name: scenario.name, passed: problem === undefined, problem });
  }
  return results;
}
