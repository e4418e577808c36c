import { z } from 'zod';
import { duration, oneOrMore, SCOPES, word } from '../values/quantities.js';
import { cel, databaseSchema, factSchema, mcpServerSchema, secretSchema } from './actions.js';
import { apiSchema } from './http.js';
import { identitySchema } from './identity.js';
import { includeSchema } from './include.js';
import { modelsSchema, providersSchema } from './models.js';
import { notificationsSchema } from './notifications.js';
import { sandboxSchema } from './sandbox.js';
import { textGuardsSchema } from './text-guards.js';
import { approversSchema, CALL_ACTIONS, entrySchema, names, RESULT_ACTIONS } from './tool.js';

const ceiling = z.strictObject({
  limit: z.number().min(0),
  per: word(SCOPES).default('session'),
  window: duration.optional(),
  on_exceed: word(['deny', 'require_approval']).default('deny'),
  warn_at: z.number().gt(0).max(1).default(0.8),
  meter: word(['cost', 'calls', 'tokens']).optional(),
});

const callAction = word(CALL_ACTIONS);
const resultAction = word(RESULT_ACTIONS);

const defaults = z.strictObject({
  call_policy: z
    .union([
      callAction.transform((action) => ({
        read: action,
        draft: action,
        write: action,
        destructive: action,
        irreversible: action,
      })),
      z.strictObject({
        read: callAction.default('allow_always'),
        draft: callAction.default('allow_always'),
        write: callAction.default('allow_in_safe_context'),
        destructive: callAction.default('allow_in_safe_context'),
        irreversible: callAction.default('allow_in_safe_context'),
      }),
    ])
    .prefault({}),
  result_policy: z
    .union([
      resultAction.transform((action) => ({ declared: action, discovered: action })),
      z.strictObject({
        declared: resultAction.default('safe'),
        discovered: resultAction.default('untrusted'),
      }),
    ])
    .prefault({}),
  approval: approversSchema.prefault({}),
  timeout: duration.prefault('30s'),
  outage_wait: duration.prefault('10m'),
  concurrency: z.int().min(1).default(50),
  max_pending_approvals: z.int().min(1).default(100),
});

const loopBreaker = z.strictObject({
  repeats: z.int().min(2).default(5),
  destructive_failures: z.int().min(1).default(3),
  suspend_for: duration.prefault('15m'),
});

const delegation = approversSchema.extend({
  rules: z.array(
    z.strictObject({
      id: z.string().min(1).optional(),
      from: names.optional(),
      to: names.optional(),
      when: cel.optional(),
      action: callAction,
      message: z.string().optional(),
    }),
  ),
});

const identifier = z
  .string()
  .regex(/^[A-Za-z_]\w*$/, 'use letters, digits and `_`, so that a rule can name it');

export const manifestSchema = z.strictObject({
  version: z.literal(1, 'write `version: 1`; it is the only version'),
  include: includeSchema.optional(),
  module: z.string().min(1).optional(),
  roles: z.record(z.string().min(1), z.array(z.string().trim().min(1))).default({}),
  identity: identitySchema.optional(),
  facts: z.record(identifier, factSchema).default({}),
  budgets: z.record(z.string().min(1), oneOrMore(ceiling)).default({}),
  apis: z.record(z.string().min(1), apiSchema).default({}),
  databases: z.record(z.string().min(1), databaseSchema).default({}),
  secrets: z.record(identifier, secretSchema).default({}),
  mcp_servers: z.record(z.string().min(1), mcpServerSchema).default({}),
  providers: providersSchema.prefault({}),
  models: modelsSchema.prefault({}),
  guards: textGuardsSchema.prefault({}),
  sandbox: sandboxSchema.prefault({}),
  notifications: notificationsSchema.prefault([]),
  delegation: delegation.optional(),
  loop_breaker: z.union([z.literal(false), loopBreaker]).prefault({}),
  defaults: defaults.prefault({}),
  tools: z.array(entrySchema).default([]),
});

export type Manifest = z.infer<typeof manifestSchema>;
export type Ceiling = z.infer<typeof ceiling>;

/** For editors. The loader checks more than a schema can, such as the names in rules. */
export function manifestJsonSchema(): object {
  const schema = z.toJSONSchema(manifestSchema, {
    io: 'input',
    target: 'draft-7',
    unrepresentable: 'any',
    reused: 'ref',
  });
  return { title: 'Toolgate manifest', ...schema };
}
