import { z } from 'zod';
import { argumentGuardsSchema } from '../arguments/guards.js';
import { duration, oneOrMore, rate, word } from '../values/quantities.js';
import { actionSchema, cel } from './actions.js';
import { bySchema, rememberSchema } from './approval.js';
import { fieldsSchema, jsonObject } from './arguments.js';
import { answerConditions } from './mcp.js';
import { sandboxSchema } from './sandbox.js';

export const SIDE_EFFECTS = ['read', 'draft', 'write', 'destructive', 'irreversible'] as const;
export const RISK_TIERS = ['none', 'low', 'medium', 'high', 'critical'] as const;
export const CALL_ACTIONS = [
  'allow_always',
  'allow_in_safe_context',
  'require_approval',
  'block_always',
] as const;
export const RESULT_ACTIONS = ['safe', 'sensitive', 'untrusted', 'dual_llm', 'blocked'] as const;

export type SideEffect = (typeof SIDE_EFFECTS)[number];
export type CallAction = (typeof CALL_ACTIONS)[number];
export type ResultAction = (typeof RESULT_ACTIONS)[number];

export const toolName = z
  .string()
  .regex(/^[\w.-]{1,128}$/, 'a tool name is 1 to 128 letters, digits, `_`, `.` or `-`');
export const names = oneOrMore(z.string().trim().min(1));

const common = {
  id: z.string().min(1).optional(),
  message: z.string().optional(),
  shadow: z.boolean().default(false),
};
const rule = z.union([
  cel.transform((text) => ({ rule: text, shadow: false })),
  z.strictObject({ ...common, rule: cel }),
]);
const rules = z.union([z.array(rule), rule.transform((one) => [one])]);

const callRule = z.strictObject({
  ...common,
  when: cel.optional(),
  agents: names.optional(),
  action: word(CALL_ACTIONS),
});
const resultRule = z.strictObject({
  id: common.id,
  when: cel.optional(),
  agents: names.optional(),
  action: oneOrMore(word(RESULT_ACTIONS)),
  strip_hidden: z.boolean().optional(),
});

export const approversSchema = z.strictObject({
  by: bySchema.optional(),
  approvers: names.optional(),
  quorum: z.int().min(1).max(100).optional(),
  timeout: duration.optional(),
  escalate: z.strictObject({ after: duration, to: names }).optional(),
});

export const toolSchema = z.strictObject({
  name: toolName,
  description: z.string().optional(),
  summary: z.string().trim().min(1).max(1000).optional(),
  side_effect: word(SIDE_EFFECTS).default('write'),
  risk_tier: z
    .union([z.int().min(0).max(4), word(RISK_TIERS).transform((tier) => RISK_TIERS.indexOf(tier))], {
      error: `expected 0 to 4, or one of ${RISK_TIERS.join(', ')}`,
    })
    .default(0),
  arguments: fieldsSchema.optional(),
  input_schema: jsonObject.optional(),
  output_schema: jsonObject.optional(),
  guards: argumentGuardsSchema.optional(),
  required_scope: names.optional(),
  authorization: rules.optional(),
  constraints: rules.optional(),
  requires_approval: z.boolean().optional(),
  requires_approval_above: z.record(z.string(), z.number()).optional(),
  approval: approversSchema.extend({ when: cel.optional(), remember: rememberSchema.optional() }).optional(),
  call_policy: z
    .union([z.array(callRule), word(CALL_ACTIONS).transform((action) => [callRule.parse({ action })])])
    .optional(),
  result_policy: z
    .union([z.array(resultRule), word(RESULT_ACTIONS).transform((action) => [resultRule.parse({ action })])])
    .optional(),
  vouches: z
    .record(
      z.string().regex(/^[\w.-]{1,128}$/, "a set's name is 1 to 128 letters, digits, `_`, `.` or `-`"),
      cel,
    )
    .optional(),
  scan: z.boolean().default(true),
  rate_limit: oneOrMore(rate).optional(),
  cost: z.record(z.string(), cel).optional(),
  secrets: z.array(z.string()).default([]),
  sandbox: z.union([z.literal(true).transform(() => sandboxSchema.parse({})), sandboxSchema]).optional(),
  idempotent: z.boolean().default(false),
  timeout: duration.optional(),
  outage_wait: duration.optional(),
  concurrency: z.int().min(1).optional(),
  task_queue: z.string().min(1).optional(),
  shadow: z.boolean().default(false),
  run: actionSchema.optional(),
  ...answerConditions,
  preview: z.union([z.literal(false), actionSchema]).optional(),
  undo: actionSchema
    .safeExtend({
      idempotent: z.boolean().optional(),
      when: cel.optional(),
      unchanged: cel.optional(),
      overwrite: z.boolean().optional(),
    })
    .optional(),
  reconcile: actionSchema.optional(),
  alternatives: z.array(z.string()).default([]),
  aliases: z.array(z.string().min(1)).default([]),
});

/** An entry in a manifest, whose name may be a pattern. */
export const entrySchema = toolSchema.extend({
  name: z
    .string()
    .regex(
      /^[\w.*-]{1,128}$/,
      'a tool name is 1 to 128 letters, digits, `_`, `.` or `-`; a pattern may also hold `*`',
    ),
});

export type ToolSpec = z.infer<typeof toolSchema>;
export type RuleSpec = Partial<z.infer<typeof callRule>> & { rule?: string };
