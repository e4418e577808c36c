import { z } from 'zod';
import { anyJson, callSchema, STATUSES } from '../policy/call/call.js';
import { moment } from './moment.js';
import { byId, name, oneOf, pageSize, rowsAtOnce, type Operation } from './operation.js';
import { auditOperations } from './audit.js';

const who = ['operator'] as const;

/** A call as a list shows it. `getCall` has the rest. */
const callSummary = callSchema
  .pick({
    id: true,
    session: true,
    tool: true,
    status: true,
    principal: true,
    agent: true,
    rule: true,
    side_effect: true,
    undo: true,
    created_at: true,
    finished_at: true,
  })
  .extend({
    /** Left out when they are over 8 KiB. */
    args: anyJson.optional(),
    error: z.object({ code: z.string(), message: z.string() }).optional(),
    temporal_url: z.string().optional(),
  });

/** One row of the audit log. Values in `data` are shortened, with personal data masked. */
const step = z.object({
  at: z.string(),
  event: z.string(),
  session: z.string().optional(),
  call: z.string().optional(),
  tool: z.string().optional(),
  actor: z.string().optional(),
  rule: z.string().optional(),
  data: z.record(z.string(), anyJson),
});

const counts = z.record(z.string(), z.number());
const figures = z.object({
  /** Calls that ended. */
  calls: z.number(),
  denied: z.number(),
  /** `failed` and `in_doubt`. */
  errors: z.number(),
  statuses: counts,
  /** By `error.code`. */
  denials: counts,
  /** From the request to the last vote that it needed. The percentiles are estimated from a histogram. */
  time_to_approve: z
    .object({ count: z.number(), mean_ms: z.number(), p50_ms: z.number(), p95_ms: z.number() })
    .optional(),
});

export type CallSummary = z.infer<typeof callSummary>;
export type AuditStep = z.infer<typeof step>;
export type Figures = z.infer<typeof figures>;

export const insightOperations = {
  searchCalls: {
    method: 'GET',
    path: '/v1/calls',
    summary: 'Search calls, newest first',
    who,
    input: z.strictObject({
      tool: name.optional(),
      principal: name.optional(),
      agent: name.optional(),
      /** With the sessions that it delegated to. */
      session: name.optional(),
      status: oneOf(STATUSES).optional(),
      /** Calls whose undo needs a person. */
      undo: oneOf(['failed', 'in_doubt']).optional(),
      since: moment.optional(),
      until: moment.optional(),
      /** A whole value anywhere in the arguments, in any letter case. */
      value: z.string().min(1).max(4000).optional(),
      /** Looks for `value` in this argument only. */
      argument: name.optional(),
      limit: pageSize,
      /** The `next` of the page before. */
      after: name.optional(),
    }),
    /** The work for one page is bounded, so a page can be short, or even empty, and still have a `next`. */
    output: z.object({ calls: z.array(callSummary), next: z.string().optional() }),
  },
  similarCalls: {
    method: 'GET',
    path: '/v1/calls/:id/similar',
    summary: 'Find calls like this one, the most alike first',
    who,
    input: byId.extend({ limit: rowsAtOnce(100, 20) }),
    output: z.object({
      /** `score` is from 0 to 1. `shared` names the given call's arguments that have a value in this one. */
      calls: z.array(callSummary.extend({ score: z.number(), shared: z.array(z.string()) })),
    }),
  },
  callHistory: {
    method: 'GET',
    path: '/v1/calls/:id/history',
    summary: "Read a call's audit steps and the rules that judged it",
    who,
    input: byId,
    output: z.object({
      call: callSchema,
      steps: z.array(step),
      trace: z.array(
        z.object({
          rule: z.string(),
          outcome: z.string(),
          expression: z.string().optional(),
          problem: z.string().optional(),
          shadow: z.boolean().optional(),
        }),
      ),
      temporal_url: z.string().optional(),
    }),
  },
  sessionTimeline: {
    method: 'GET',
    path: '/v1/sessions/:id/timeline',
    summary: "Replay a session's whole family, step by step",
    who,
    /** `limit` counts calls; a page has every step of its calls. */
    input: byId.extend({ limit: pageSize, after: name.optional() }),
    output: z.object({
      root: z.string(),
      /** Oldest first. One with a `parent` is a delegation. */
      sessions: z.array(
        z.object({
          id: z.string(),
          parent: z.string().optional(),
          principal: z.string(),
          role: z.string(),
          agent: z.string().optional(),
          autonomous: z.boolean(),
          handoff_call: z.string().optional(),
          created_at: z.string(),
          expires_at: z.string(),
          revoked_at: z.string().optional(),
          temporal_url: z.string().optional(),
        }),
      ),
      /** Each label, with the call that first brought it. */
      labels: z.array(z.object({ label: z.string(), call: z.string(), tool: z.string(), at: z.string() })),
      calls: z.array(callSummary),
      steps: z.array(step),
      next: z.string().optional(),
    }),
  },
  stats: {
    method: 'GET',
    path: '/v1/stats',
    summary: 'Count use, denials, errors and time to approve, by tool and over time',
    who,
    input: z.strictObject({
      since: moment.prefault('7d'),
      until: moment.optional(),
      /** Default: `hour` for up to three days. The period is widened to whole steps, in UTC. */
      step: oneOf(['hour', 'day']).optional(),
      tool: name.optional(),
    }),
    output: z.object({
      since: z.string(),
      until: z.string(),
      step: z.enum(['hour', 'day']),
      total: figures,
      /** The most used first. Names that are no tool's are counted together, as `(unknown)`. */
      tools: z.array(figures.extend({ tool: z.string() })),
      /** Every step, the empty ones too. */
      series: z.array(figures.extend({ at: z.string() })),
      /** Rules that asked people, the most tiring first. */
      rules: z.array(
        z.object({
          tool: z.string(),
          rule: z.string(),
          asked: z.number(),
          /** As the agent proposed it. */
          approved: z.number(),
          /** Approved after an edit. */
          edited: z.number(),
          rejected: z.number(),
          expired: z.number(),
          /** `approved` as a share of the requests that people answered. */
          approval_rate: z.number().optional(),
          /** At least 95% of at least 20 answers. */
          nearly_always_approved: z.boolean(),
        }),
      ),
    }),
  },
  listAlerts: {
    method: 'GET',
    path: '/v1/alerts',
    summary: 'List alerts, newest first',
    who,
    input: z.strictObject({
      /** Requests for approval are listed only when asked for here. */
      kind: name.optional(),
      since: moment.optional(),
      limit: pageSize,
      after: z
        .string()
        .regex(/^\d{1,18}$/, 'expected the `next` of the page before')
        .optional(),
    }),
    output: z.object({
      alerts: z.array(
        z.object({
          id: z.string(),
          kind: z.string(),
          message: z.string(),
          at: z.string(),
          call: z.string().optional(),
          session: z.string().optional(),
          tool: z.string().optional(),
        }),
      ),
      next: z.string().optional(),
    }),
  },
  ...auditOperations,
} as const satisfies Record<string, Operation>;
