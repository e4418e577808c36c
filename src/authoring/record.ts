import { z } from 'zod';
import { anyJson, approvalSchema, STATUSES } from '../policy/call/call.js';
import type { Question } from '../policy/decide/decision.js';
import { hashOf, isObject, own } from '../policy/values/json.js';
import type { Policy } from '../policy/policy.js';
import { verdictSchema } from './verdict.js';

const names = z.array(z.string());
const cause = z.object({ call: z.string(), tool: z.string() }).optional();

/** A call with all that its latest verdict rested on. */
export const recordSchema = z.object({
  id: z.string(),
  tool: z.string(),
  /** As the agent sent them, or as an approver edited them. */
  args: anyJson.optional(),
  mode: z.enum(['execute', 'client', 'handoff']),
  uncertain: z.boolean().optional(),
  schema: z.record(z.string(), anyJson).optional(),
  status: z.enum(STATUSES),
  verdict: verdictSchema,
  policy_version: z.string(),
  judged_at: z.string(),
  session: z.object({
    id: z.string(),
    root_id: z.string(),
    principal: z.object({ id: z.string() }).catchall(anyJson),
    role: z.string(),
    agents: names,
    narrowed_to: z.array(names),
    scopes: names,
    autonomous: z.boolean(),
  }),
  labels: z.object({ untrusted: cause, sensitive: cause }),
  facts: z.record(z.string(), anyJson).optional(),
  /** A hash of how each fact was looked up, and each set filled (as `vouches.<set>`); absent when that manifest can no longer be read. */
  lookups: z.record(z.string(), z.string()).optional(),
  trusted: z.record(z.string(), z.boolean()).optional(),
  /** What `vouched()` answered: by set, then by value. */
  vouched: z.record(z.string(), z.record(z.string(), z.boolean())).optional(),
  real_paths: z.record(z.string(), z.string().nullable()).optional(),
  /** The folder that relative paths started in. */
  base_dir: z.string().optional(),
  /** The files that `no_policy` protects. */
  policy_paths: names.optional(),
  /** Its tool had `shadow: true`, so it was permitted and did not run. */
  shadow: z.boolean().optional(),
  /** The level of each counter before the call. */
  used: z.record(z.string(), z.number()).optional(),
  pending: z.int().optional(),
  disabled: z.string().optional(),
  preview: anyJson.optional(),
  /** The id of the remembered approval that its voters gave. */
  remembered: z.string().optional(),
  covered_by: approvalSchema.shape.covered_by,
});

export type CallRecord = z.infer<typeof recordSchema>;

export const explainedRuleSchema = z.object({
  rule: z.string(),
  /** `skip` is a rule that did not match. A shadow rule's outcome is what it would have done. */
  outcome: z.enum(['pass', 'deny', 'ask', 'skip', 'error', 'not_reached']),
  expression: z.string().optional(),
  problem: z.string().optional(),
  shadow: z.boolean().optional(),
  /** By the names that the rule uses. */
  values: z.record(z.string(), anyJson),
});

export type ExplainedRule = z.infer<typeof explainedRuleSchema>;

export function lookupHash({ written: { facts } }: Pick<Policy, 'written'>, name: string): string {
  return hashOf(isObject(facts) ? own(facts, name) : undefined).slice(0, 12);
}

export function setHash({ written: { tools } }: Pick<Policy, 'written'>, set: string): string {
  const fillers = (Array.isArray(tools) ? tools : []).filter(isObject).flatMap(({ name, vouches }) => {
    const source = isObject(vouches) ? own(vouches, set) : undefined;
    return source === undefined ? [] : [JSON.stringify([name, source])];
  });
  return hashOf(fillers.sort()).slice(0, 12);
}

/** The question that the record answers, apart from its counters. */
export function questionOf(record: CallRecord): Question {
  const { root_id: rootId, narrowed_to: narrowedTo, ...session } = record.session;
  const { tool, args, mode, uncertain, labels, facts, trusted, pending, disabled, preview } = record;
  return {
    caller: { ...session, rootId, narrowedTo, agent: session.agents.at(-1) || null },
    now: Date.parse(record.judged_at),
    realPaths: record.real_paths,
    vouched: record.vouched,
    ...{ tool, args, mode, uncertain, labels, facts, trusted, pending, disabled, preview },
    schema: record.schema,
  };
}

/** Whether the call still holds what it drew from its budgets. */
export function hasRun({ status }: CallRecord): boolean {
  return ['running', 'pending_approval', 'succeeded', 'released', 'in_doubt'].includes(status);
}
