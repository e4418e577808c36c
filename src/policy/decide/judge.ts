import { joinAnswers, type Sets, type Vouched } from '../context/vouches.js';
import type { Draw, Levels } from './allowances.js';
import { decide } from './decide.js';
import type { Decision, Need, Question } from './decision.js';
import type { Json, JsonObject } from '../values/json.js';
import type { Policy } from '../policy.js';
import { asRetryable, callError } from '../call/refusals.js';

/** How to find what `decide()` lacks. A lookup that is absent means that the answer cannot be had. */
export interface Lookups {
  facts?(names: string[], args: JsonObject, known: JsonObject): Promise<JsonObject>;
  trusted?(values: string[]): Promise<Record<string, boolean>>;
  vouched?(asked: Sets): Promise<Vouched>;
  realPaths?(paths: string[]): Promise<Record<string, string | null>>;
  levels?(draws: Draw[]): Promise<Levels>;
  preview?(args: JsonObject): Promise<Json>;
}

/** Thrown by a lookup that failed. The call is denied; the message is for operators only. */
export class LookupError extends Error {
  override name = 'LookupError';
  constructor(
    readonly subject: string,
    message: string,
    /** Set when its source was away, so that asking again may work. */
    readonly outage?: { retryAfterMs?: number },
  ) {
    super(message);
  }
}

export interface Judgement {
  decision: Decision;
  /** The question with all that was looked up for it. */
  question: Question;
  /** What could not be looked up, when that is why the call is denied. */
  lacking?: string;
  /** Set when that was because its source was away. */
  outage?: LookupError['outage'];
}

const MAX_ROUNDS = 32;

/** Levels for counters that nothing has drawn on. */
export function untouched(draws: Draw[]): Promise<Levels> {
  return Promise.resolve(Object.fromEntries(draws.map(({ bucket }) => [bucket, { used: 0 }])));
}

async function supply(
  need: Need,
  question: Question,
  lookups: Lookups,
): Promise<Partial<Question> | undefined> {
  const { facts = {}, trusted, realPaths, levels } = question;
  switch (need.need) {
    case 'facts':
      return lookups.facts && { facts: { ...facts, ...(await lookups.facts(need.names, need.args, facts)) } };
    case 'trusted':
      return lookups.trusted && { trusted: { ...trusted, ...(await lookups.trusted(need.names)) } };
    case 'vouched':
      return lookups.vouched && { vouched: joinAnswers(question.vouched, await lookups.vouched(need.asked)) };
    case 'realPaths':
      return lookups.realPaths && { realPaths: { ...realPaths, ...(await lookups.realPaths(need.names)) } };
    case 'levels':
      return lookups.levels && { levels: { ...(await lookups.levels(need.draws)), ...levels } };
    case 'preview':
      return lookups.preview && { preview: await lookups.preview(need.args) };
  }
}

/** Asks `decide()` until it has a verdict, looking up only what it needs. What cannot be looked up denies the call. */
export async function judge(policy: Policy, asked: Question, lookups: Lookups): Promise<Judgement> {
  for (let [question, round] = [asked, 0]; ; round++) {
    const answer = decide(policy, question);
    if (answer.verdict !== 'incomplete') return { decision: answer, question };
    try {
      const found = round < MAX_ROUNDS ? await supply(answer, question, lookups) : undefined;
      const subject = answer.need === 'facts' ? `facts.${answer.names.join(',')}` : answer.need;
      if (!found) throw new LookupError(subject, 'it was not supplied');
      question = { ...question, ...found };
    } catch (error) {
      if (!(error instanceof LookupError)) throw error;
      const { subject: rule, message: problem, outage } = error;
      const refusal = callError(
        'policy_error',
        'Something that the rules depend on could not be looked up.',
        { rule },
      );
      const trace = [{ rule, outcome: 'error' as const, problem }];
      return {
        decision: {
          verdict: 'deny',
          rule,
          args: answer.args,
          error: outage ? asRetryable(refusal, outage.retryAfterMs) : refusal,
          trace,
        },
        question,
        lacking: rule,
        ...(outage && { outage }),
      };
    }
  }
}
