import { z } from 'zod';
import { briefingSchema } from './briefing.js';
import { LABELS } from '../context/labels.js';
import type { Json } from '../values/json.js';

export const STATUSES = [
  'running',
  'pending_approval',
  'succeeded',
  'previewed',
  'released',
  'denied',
  'rejected',
  'expired',
  'cancelled',
  'failed',
  'in_doubt',
  'rolled_back',
] as const;
export type Status = (typeof STATUSES)[number];

/** Any JSON value. It is checked where it is parsed, so zod need not walk and copy it. */
export const anyJson = z.any() as z.ZodType<Json>;

export const callErrorSchema = z.object({
  code: z.string(),
  message: z.string(),
  details: z.record(z.string(), anyJson).optional(),
  suggestion: z.string().optional(),
  /** Safer tools that this session can call. */
  alternatives: z.array(z.string()).optional(),
});

const voteSchema = z.object({
  approver: z.string(),
  verdict: z.enum(['approve', 'reject']),
  at: z.string(),
  comment: z.string().optional(),
  /** The vote of the person for whom the call is made. */
  principal: z.literal(true).optional(),
  remember: z.literal(true).optional(),
});

/** `value` is absent for an argument that was left out. */
const bounds = z.array(z.object({ argument: z.string(), value: anyJson.optional() }));

/** Which later calls of the session's family an approval covers, if it is remembered. */
export const rememberTermsSchema = z.object({
  same: bounds,
  at_most: bounds,
  /** The arguments that may be anything which the rules permit. */
  free: z.array(z.string()),
  /** The rules that may ask. */
  rules: z.array(z.string()),
  /** The labels that the session may have. */
  labels: z.array(z.enum(LABELS)),
  max: z.int(),
  seconds: z.number(),
});

const originSchema = z.object({
  /** Where the value is in the arguments, such as `to[0]`. */
  path: z.string(),
  /** Where it was first seen; `agent` when it was seen nowhere. */
  source: z.enum(['user', 'safe', 'sensitive', 'untrusted', 'agent']),
  trusted: z.boolean(),
  call: z.string().optional(),
  tool: z.string().optional(),
});

export const approvalSchema = z.object({
  /** False only on a proposal that would run without approval. */
  required: z.boolean(),
  reasons: z.array(z.object({ rule: z.string(), message: z.string() })),
  /** The groups that may vote; empty for any approver. */
  approvers: z.array(z.string()),
  quorum: z.int(),
  /** The votes on the present digest. */
  votes: z.array(voteSchema),
  requested_at: z.string().optional(),
  expires_at: z.string().optional(),
  escalation: z.object({ at: z.string(), to: z.array(z.string()), done: z.boolean() }).optional(),
  /** Why earlier votes no longer count, when people are being asked again. */
  asked_again: z.string().optional(),
  edited: z
    .object({
      by: z.string(),
      changes: z.array(z.object({ argument: z.string(), from: anyJson, to: anyJson })),
    })
    .optional(),
  provenance: z.array(originSchema).optional(),
  /** Set when the principal confirms it: alone, or as well as `quorum` approvers. */
  by: z.enum(['principal', 'both']).optional(),
  /** The call in one line, from the tool's `summary`. */
  summary: z.string().optional(),
  /** What a vote with `remember` would also cover. An agent never gets it. */
  remember: rememberTermsSchema.optional(),
  /** The id of the remembered approval that the votes made. */
  remembered: z.string().optional(),
  /** The remembered approval that stood in for votes, and the call that it was given for. */
  covered_by: z.object({ id: z.string(), call: z.string(), voters: z.array(z.string()) }).optional(),
});

export const callSchema = z.object({
  id: z.string(),
  session: z.string(),
  tool: z.string(),
  args: anyJson,
  status: z.enum(STATUSES),
  digest: z.string(),
  result: anyJson.optional(),
  evidence: z.string().optional(),
  trust: z.enum(['safe', 'sensitive', 'untrusted', 'dual_llm', 'blocked']).optional(),
  preview: anyJson.optional(),
  approval: approvalSchema.optional(),
  /** Set while the call, or its undo, waits for somebody to connect an account at `url`. An open call is `running` meanwhile. */
  connect: z
    .object({
      service: z.string(),
      by: z.enum(['principal', 'operator']),
      url: z.string(),
      expires_at: z.string(),
    })
    .optional(),
  error: callErrorSchema.optional(),
  /** Things that the model should know although the call went ahead, such as an edit or a budget nearly spent. */
  warnings: z.array(z.string()).optional(),
  created_at: z.string(),
  finished_at: z.string().optional(),
  /** The fields below are for approvers and operators; an agent never gets them. */
  principal: z.string().optional(),
  agent: z.string().optional(),
  reason: z.string().optional(),
  rule: z.string().optional(),
  side_effect: z.string().optional(),
  policy_version: z.string().optional(),
  workflow_id: z.string().optional(),
  /** The system that it runs on, such as a database or an API's origin. */
  target: z.string().optional(),
  undo: z.object({ via: z.string(), state: z.string() }).optional(),
  /** On a call that needed approval. */
  briefing: briefingSchema.optional(),
  /** Operators only: what really went wrong behind `error`. */
  fault: z.string().optional(),
  /** Operators only: an attempt was sent and never answered, and the call is being sent again. */
  resending: z.literal(true).optional(),
});

export type CallError = z.infer<typeof callErrorSchema>;
export type Approval = z.infer<typeof approvalSchema>;
export type RememberTerms = z.infer<typeof rememberTermsSchema>;
export type Origin = z.infer<typeof originSchema>;
export type Call<Result = Json> = Omit<z.infer<typeof callSchema>, 'result'> & { result?: Result };

/** Something that a tool said, and how much of it the agent may see. */
export interface Screened<Value = Json> {
  value: Value;
  trust: NonNullable<Call['trust']>;
  flags: string[];
  /** What the agent gets in its place under `dual_llm`. */
  summary?: string;
  /** What the agent gets in its place when hidden text was stripped. */
  visible?: Json;
}

export function isFinished(status: Status): boolean {
  return status !== 'running' && status !== 'pending_approval';
}

/** What to tell a model about a call, as text: the evidence, or why there is none and what to do next. */
export function textForModel({
  id,
  status,
  evidence,
  error,
  warnings = [],
  preview,
  approval,
  connect,
}: Call<unknown>): string {
  const parts = [evidence, ...warnings];
  if (!isFinished(status)) {
    const waiting =
      status === 'pending_approval'
        ? 'is waiting for a person to approve it'
        : connect
          ? 'will go on by itself once the account is connected'
          : 'is still running';
    parts.push(`Call ${id} ${waiting}. Do not start it again.`);
  } else if (error) parts.push(JSON.stringify({ status, error }));
  else if (evidence === undefined)
    parts.push(
      JSON.stringify({
        status,
        preview,
        needs_approval: status === 'previewed' ? approval?.required : undefined,
      }),
    );
  return parts.filter((part) => part !== undefined).join('\n');
}
