import { LABELS } from '../policy/context/scope.js';
import { canonicalJson, type Json } from '../policy/values/json.js';
import { MAX_MANIFEST_BYTES } from '../policy/values/size-limits.js';
import { ManifestError } from '../policy/manifest/problems.js';
import { readYaml } from '../policy/manifest/yaml.js';
import type { Policy } from '../policy/policy.js';
import { hasRun, type CallRecord } from './record.js';
import { Simulation, type StepOutcome } from './simulation.js';
import type { Discovered } from './discovered.js';
import type { SessionSpec, StepSpec } from './scenario.js';
import { describeLack, describeVerdict, verdictOf } from './verdict.js';
import { toYaml, writeScenarios } from './write-scenarios.js';

export interface RecordedCall {
  record: CallRecord;
  /** What the user said since the call before. */
  user: string[];
  result?: { value: Json; trust: NonNullable<StepOutcome['result']>['trust'] };
}

export interface Recording {
  session: SessionSpec & { id: string };
  calls: RecordedCall[];
  discovered: Discovered[];
}

export interface Capture {
  yaml: string;
  steps: number;
  left_out: string[];
}

/** Leaves room for the indentation that each step gets in the file. */
const ROOM = MAX_MANIFEST_BYTES / 3;

function filled<T extends object>(value: T | undefined): T | undefined {
  return value && Object.keys(value).length > 0 ? value : undefined;
}

function plainStep({ record }: RecordedCall, user: string[], root: SessionSpec): StepSpec {
  const { agents, narrowed_to: narrowings } = record.session;
  const narrowed = narrowings.slice(root.tools ? 1 : 0);
  const child = agents
    .slice(1)
    .map((agent, index) => ({ agent: agent || undefined, tools: narrowed[index] }));
  return {
    user: filled(user),
    at: record.judged_at,
    child: filled(child),
    tool: record.tool,
    args: record.args,
    uncertain: record.uncertain || undefined,
    facts: filled(record.facts),
    preview: record.preview,
    given: filled(record.real_paths) && { real_paths: record.real_paths },
    ran:
      record.verdict.decision === 'deny' || hasRun(record) || record.status === 'rolled_back'
        ? undefined
        : false,
  };
}

/** The step as it is, then with more and more of its record pinned. A pin blinds it to changes in the steps before. */
function pinnings(step: StepSpec, record: CallRecord): StepSpec[] {
  const labels = LABELS.filter((label) => record.labels[label]);
  const outside = {
    used: filled(record.used),
    disabled: record.disabled,
    pending: record.pending || undefined,
  };
  const pins = [
    outside,
    { labels },
    { ...outside, labels, trusted: filled(record.trusted), vouched: filled(record.vouched) },
  ];
  return [step, ...pins.map((pin) => ({ ...step, given: { ...step.given, ...pin } }))];
}

/** The size of a step as YAML, or infinity when the scenario reader would refuse or change something in it. */
function writtenSize(step: StepSpec): number {
  try {
    const text = toYaml(step);
    return canonicalJson(readYaml(text, '').data) === canonicalJson(step)
      ? Buffer.byteLength(text)
      : Infinity;
  } catch (error) {
    if (error instanceof ManifestError) return Infinity;
    throw error;
  }
}

/** Turns a session into a scenario. Each step is played under `policy` first, so that what is written passes under it. */
export async function capture(policy: Policy, { session, calls, discovered }: Recording): Promise<Capture> {
  // Every step says its own time.
  const simulation = new Simulation(policy, { now: 0 });
  simulation.open(session);
  const [steps, leftOut]: [StepSpec[], string[]] = [[], []];
  let [room, unsaid]: [number, string[]] = [ROOM, []];

  const reproduce = async (recorded: RecordedCall): Promise<string | undefined> => {
    const { record, result } = recorded;
    let why = '';
    for (const pinned of pinnings(plainStep(recorded, unsaid, session), record)) {
      const outcome = await simulation.try(pinned);
      const verdict = verdictOf(outcome.decision);
      why = outcome.lacking
        ? `its record lacks ${describeLack(outcome.lacking)}`
        : `it now gets ${describeVerdict(verdict)}`;
      if (outcome.lacking || canonicalJson(verdict) !== canonicalJson(record.verdict)) continue;

      let [step, kept]: [StepSpec, StepOutcome] = [{ ...pinned, expect: verdict }, outcome];
      if (result) {
        const whole = { ...pinned, result: result.value, expect: { ...verdict, trust: result.trust } };
        const ran = await simulation.try(whole);
        if (ran.result?.trust === result.trust && writtenSize(whole) < room / 4) [step, kept] = [whole, ran];
      }
      const size = writtenSize(step);
      if (size > room) return 'a scenario file cannot hold it';
      room -= size;
      steps.push(step);
      simulation.keep(kept);
      unsaid = [];
      return undefined;
    }
    return why;
  };

  for (const recorded of calls) {
    simulation.hear(recorded.user);
    unsaid.push(...recorded.user);
    const why = await reproduce(recorded);
    if (why) leftOut.push(`${recorded.record.id} (${recorded.record.tool}): ${why}`);
  }
  const notes = [
    `Captured under manifest version ${policy.version}. It holds real data: read it before you commit it.`,
    ...leftOut.map((note) => `Left out: ${note}`),
  ];
  const yaml = writeScenarios(notes, [{ name: `session ${session.id}`, session, steps }], discovered);
  return { yaml, steps: steps.length, left_out: leftOut };
}
