import { own } from '../policy/values/json.js';
import { toolFor } from '../policy/decide/decide.js';
import { judge } from '../policy/decide/judge.js';
import type { Policy } from '../policy/policy.js';
import { Counters } from './counters.js';
import { hasRun, lookupHash, questionOf, setHash, type CallRecord } from './record.js';
import { ReplayedApprovals } from './remembered.js';
import { describeLack, verdictOf, type Verdict } from './verdict.js';

interface Seen {
  call: string;
  tool: string;
  before: Verdict;
}

export interface Change extends Seen {
  after: Verdict;
  /** It met a limit that had no counter then, whose level was rebuilt from the calls that were read. */
  estimated?: true;
  /** The side on which its tool was a shadow, and so would not run, when the other side differs. */
  shadowed?: 'before' | 'after';
  /** The side on which a remembered approval covers it, when the other side differs. */
  remembered?: 'before' | 'after';
}

export interface BacktestReport {
  calls: number;
  unchanged: number;
  looser: Change[];
  stricter: Change[];
  not_judged: (Seen & { lacking: string })[];
  /** What the draft's shadow rules would have done. */
  shadow: { call: string; tool: string; rule: string; would: string }[];
}

const STRICTNESS = { allow: 0, remembered: 1, require_approval: 2, shadow: 3, deny: 4 };

function strictness(decision: Verdict['decision'], shadow?: boolean, covered?: boolean): number {
  if (covered && !shadow && decision === 'require_approval') return STRICTNESS.remembered;
  return STRICTNESS[shadow && decision !== 'deny' ? 'shadow' : decision];
}

/** Judges recorded calls again under a draft, oldest first. Nothing is looked up: a fact may have changed since. */
export async function backtest(draft: Policy, records: AsyncIterable<CallRecord>): Promise<BacktestReport> {
  const report: BacktestReport = {
    calls: 0,
    unchanged: 0,
    looser: [],
    stricter: [],
    not_judged: [],
    shadow: [],
  };
  const rebuilt = new Counters();
  const approvals = new ReplayedApprovals();
  for await (const record of records) {
    const question = questionOf(record);
    // A fact that the draft looks up in another way is another fact, and so with a set that it fills in another way.
    const facts = Object.entries(record.facts ?? {}).filter(
      ([name]) => draft.facts.has(name) && own(record.lookups, name) === lookupHash(draft, name),
    );
    const vouched = Object.entries(record.vouched ?? {}).filter(
      ([set]) => own(record.lookups, `vouches.${set}`) === setHash(draft, set),
    );
    let estimated = false;
    const { decision, lacking } = await judge(
      // A draft is meant to take the manifest's place, so its paths, and its own files, are where the manifest's were.
      {
        ...draft,
        baseDir: record.base_dir ?? draft.baseDir,
        policyPaths: record.policy_paths ?? draft.policyPaths,
      },
      { ...question, facts: Object.fromEntries(facts), vouched: Object.fromEntries(vouched) },
      {
        levels(draws) {
          const levels = rebuilt.levels(draws, question.now);
          for (const { bucket } of draws) {
            const used = own(record.used, bucket);
            if (used === undefined) estimated = true;
            else levels[bucket] = { used };
          }
          return Promise.resolve(levels);
        },
      },
    );
    // A proposal runs nothing, whether or not its tool is a shadow.
    const proposal = record.status === 'previewed' && !record.shadow;
    const tool = toolFor(draft, question);
    const shadow = !proposal && tool?.shadow;
    const covered =
      tool && decision.verdict !== 'deny' && !proposal && !shadow && approvals.covers(record, tool, decision);
    const wasCovered = record.covered_by !== undefined;
    const asks = decision.verdict === 'require_approval' && !covered && !shadow;
    if (decision.verdict !== 'deny') {
      const spends = !shadow && (hasRun(record) || record.status === 'denied' || record.shadow);
      rebuilt.take(
        decision.draws.filter(({ kind }) => spends || kind === 'rate'),
        question.now,
      );
    }

    const seen = { call: record.id, tool: record.tool, before: record.verdict };
    const shift =
      strictness(decision.verdict, shadow, covered) -
      strictness(record.verdict.decision, record.shadow, wasCovered);
    const change: Change = { ...seen, after: verdictOf(decision), ...(estimated ? { estimated: true } : {}) };
    if (Boolean(shadow) !== Boolean(record.shadow) && (record.shadow || decision.verdict !== 'deny'))
      change.shadowed = shadow ? 'after' : 'before';
    if (Boolean(covered) !== wasCovered) change.remembered = covered ? 'after' : 'before';
    report.calls++;
    if (lacking) report.not_judged.push({ ...seen, lacking: describeLack(lacking) });
    else if (asks && tool?.approvers.remember && approvals.lacksOrigin(record))
      report.not_judged.push({ ...seen, lacking: 'the call whose approval covered it' });
    else if (shift === 0) report.unchanged++;
    else report[shift < 0 ? 'looser' : 'stricter'].push(change);
    for (const { rule, outcome, ...step } of decision.trace) {
      if (step.shadow && outcome !== 'pass' && outcome !== 'skip')
        report.shadow.push({ call: record.id, tool: record.tool, rule, would: outcome });
    }
  }
  return report;
}
