import { z } from 'zod';
import { lookUpFacts } from '../dispatch/facts.js';
import type { Dispatcher } from '../dispatch/credentials.js';
import { labelsGiven } from '../authoring/simulation.js';
import { unknownName } from '../authoring/rules.js';
import { principalSchema, setsSchema } from '../authoring/scenario.js';
import { anyJson } from '../policy/call/call.js';
import { isUpstreamName } from '../policy/compile/mcp.js';
import { LABELS } from '../policy/context/scope.js';
import type { Decision, Question } from '../policy/decide/decision.js';
import { toolFor } from '../policy/decide/decide.js';
import { parseRequest } from '../policy/values/exact-json.js';
import { judge, untouched, type Judgement } from '../policy/decide/judge.js';
import { MAX_ARGUMENT_DEPTH } from '../policy/values/size-limits.js';
import { problemsOf } from '../policy/manifest/problems.js';
import type { Policy } from '../policy/policy.js';
import { appearsIn } from '../policy/context/provenance.js';
import { answersFrom } from '../policy/context/vouches.js';
import type { Session } from '../store/sessions/sessions.js';
import { Backends } from '../dispatch/backends.js';
import { realPathsOf } from '../tools/real-path.js';

const LINES = 'write one JSON object on each line';
const names = z.array(z.string());

/** A call and its circumstances, written out. Other keys, such as a note or the expected verdict, are ignored. */
const writtenCallSchema = z.looseObject({
  role: z.string(),
  principal: principalSchema,
  tool: z.string(),
  args: anyJson.optional(),
  agent: z.string().optional(),
  scopes: names.optional(),
  uncertain: z.boolean().optional(),
  facts: z.record(z.string(), anyJson).optional(),
  preview: anyJson.optional(),
  session: z
    .strictObject({
      safe: z.boolean().optional(),
      untrusted: z.boolean().optional(),
      sensitive: z.boolean().optional(),
      autonomous: z.boolean().default(false),
      agent: z.string().optional(),
      scopes: names.optional(),
      tools: names.optional(),
      /** The user's own words, for `trusted()`. */
      prompt: z.string().default(''),
      vouched: setsSchema.default({}),
    })
    .prefault({}),
});

export type WrittenCall = z.infer<typeof writtenCallSchema>;

/** Why a whole file is not JSON Lines, when that is plain from how it starts. */
export function whyNotLines(text: string): string | undefined {
  const start = text.trimStart().slice(0, 3);
  if (start === '') return 'it holds no calls';
  if (start.startsWith('[')) return `it is a JSON array; ${LINES} (\`jq -c '.[]'\` converts it)`;
  return start === '```' ? 'it starts with a Markdown fence; remove the ``` lines' : undefined;
}

export function readWrittenCall(line: string): { written: WrittenCall } | { problem: string } {
  const parsed = parseRequest(line, MAX_ARGUMENT_DEPTH + 1);
  if (!parsed.ok) {
    const advice = parsed.problem.includes('valid JSON')
      ? `; ${LINES}, with no comments, trailing commas or NaN`
      : '';
    return { problem: `the line cannot be read: ${parsed.problem}${advice}` };
  }
  const read = writtenCallSchema.safeParse(parsed.value);
  return read.success
    ? { written: read.data }
    : {
        problem: problemsOf(writtenCallSchema, parsed.value, read.error.issues)
          .map(({ message }) => message)
          .join('; '),
      };
}

export function verdictLine(decision: Decision): {
  decision: Decision['verdict'];
  code?: string;
  rule?: string;
  message?: string;
} {
  if (decision.verdict === 'deny')
    return {
      decision: 'deny',
      code: decision.error.code,
      rule: decision.rule,
      message: decision.error.message,
    };
  return { decision: decision.verdict, ...decision.reasons[0] };
}

/** Judges calls with no server. Facts that are not given are looked up; no tool runs, and every counter is at zero. */
export class OfflineChecker {
  readonly #dispatcher: Dispatcher = { backends: new Backends(), env: process.env };
  readonly #assumed = new Set<string>();

  /** `assuming` gives the policy as it would be if upstream servers had listed these tools. */
  constructor(
    private policy: Policy,
    private readonly assuming?: (names: Set<string>) => Policy,
  ) {}

  judge({
    role,
    principal,
    tool,
    args,
    facts,
    preview,
    uncertain,
    session: given,
    ...rest
  }: WrittenCall): Promise<Judgement> {
    if (this.assuming && !this.policy.tools.has(tool) && isUpstreamName(tool, this.policy.manifest))
      this.policy = this.assuming(this.#assumed.add(tool));
    const { policy } = this;
    const agent = rest.agent ?? given.agent ?? null;
    const session: Session = {
      ...{
        id: 'offline',
        rootId: 'offline',
        parentId: null,
        lineage: ['offline'],
        issuerId: 'offline',
        handoffCall: null,
      },
      ...{ createdAt: Date.now(), expiresAt: Date.now(), revoked: false },
      ...{ role, principal, agent, agents: [agent ?? ''], autonomous: given.autonomous },
      scopes: rest.scopes ?? given.scopes ?? [],
      narrowedTo: given.tools ? [given.tools] : [],
    };
    const carried = {
      sensitive: given.sensitive,
      untrusted: given.untrusted ?? (given.safe === false && !given.sensitive),
    };
    const labels = labelsGiven(LABELS.filter((label) => carried[label]));
    const question: Question = {
      caller: session,
      tool,
      args,
      facts,
      preview,
      uncertain,
      labels,
      now: Date.now(),
    };
    const subject = { policy, session, callId: 'offline', tool: toolFor(policy, question) };
    return judge(policy, question, {
      facts: (wanted, converted, known) =>
        lookUpFacts(this.#dispatcher, { ...subject, args: converted }, wanted, known),
      trusted: (values) =>
        Promise.resolve(Object.fromEntries(values.map((value) => [value, appearsIn(given.prompt, value)]))),
      vouched: (asked) => Promise.resolve(answersFrom(given.vouched, asked)),
      realPaths: realPathsOf,
      levels: untouched,
    });
  }

  unknownName({ role, tool }: WrittenCall): string | undefined {
    return unknownName(this.policy, role, tool);
  }

  close(): Promise<void> {
    return this.#dispatcher.backends.close();
  }
}
