import { z } from 'zod';
import { anyJson } from '../policy/call/call.js';
import { duration } from '../policy/values/quantities.js';
import { moment } from './moment.js';
import { nothing, rowsAtOnce, type Operation } from './operation.js';

const who = ['operator'] as const;
const cursor = z.string().min(1).max(4000);

export const checkpointSchema = z.strictObject({
  at: z.string(),
  lanes: z.array(z.strictObject({ lane: z.int32(), seq: z.int(), hash: z.string() })).max(1000),
  signature: z.string(),
});

const problem = z.object({
  kind: z.enum(['changed', 'missing', 'added', 'cut', 'lane_missing', 'false_prune', 'checkpoint']),
  lane: z.number(),
  seq: z.number().optional(),
  message: z.string(),
});

const auditRecord = z.object({
  at: z.string(),
  event: z.string(),
  call: z.string().optional(),
  session: z.string().optional(),
  /** A keyed hash of the principal's id. */
  principal: z.string().optional(),
  tool: z.string().optional(),
  actor: z.string().optional(),
  rule: z.string().optional(),
  data: z.record(z.string(), anyJson),
  lane: z.number(),
  seq: z.number(),
  position: z.number(),
  hash: z.string(),
});
export type AuditRecord = z.infer<typeof auditRecord>;

/** Each of these does a few seconds' work at most. While an answer has a `next`, send it back as `after`. */
export const auditOperations = {
  exportAudit: {
    method: 'GET',
    path: '/v1/audit',
    summary: 'Read the audit log, oldest first',
    who,
    input: z.strictObject({
      since: moment.optional(),
      until: moment.optional(),
      limit: rowsAtOnce(5000, 1000),
      after: cursor.optional(),
    }),
    output: z.object({
      rows: z.array(auditRecord),
      next: z.string().optional(),
      /** On the last page, unless `until` was given: an `after` for reading on later, from just here. */
      resume: z.string().optional(),
    }),
  },
  auditCheckpoint: {
    method: 'GET',
    path: '/v1/audit/checkpoint',
    summary: 'Sign where the audit log ends now, to keep elsewhere and verify against later',
    who,
    input: nothing,
    output: checkpointSchema,
  },
  verifyAudit: {
    method: 'POST',
    path: '/v1/audit/verify',
    summary: 'Check the audit log for tampering',
    who,
    input: z.strictObject({
      checkpoint: checkpointSchema.optional(),
      limit: rowsAtOnce(1_000_000, 200_000),
      after: cursor.optional(),
    }),
    output: z.object({
      /** Only in the last answer. */
      ok: z.boolean().optional(),
      /** The counts are of all answers so far. */
      rows: z.number(),
      pruned: z.number(),
      problem_count: z.number(),
      /** Those new in this answer, up to the first 100 in all. */
      problems: z.array(problem),
      next: z.string().optional(),
    }),
  },
  prune: {
    method: 'POST',
    path: '/v1/prune',
    summary: 'Delete old calls, sessions, alerts and audit rows',
    who: ['admin'],
    input: z.strictObject({
      older_than: duration,
      dry_run: z.boolean().default(false),
      after: cursor.optional(),
    }),
    output: z.object({
      before: z.string(),
      /** In all answers so far. */
      removed: z.object({
        calls: z.number(),
        sessions: z.number(),
        audit_rows: z.number(),
        alerts: z.number(),
      }),
      /** Lanes of the audit log that fail verification, and so were not pruned. */
      problems: z.array(problem),
      next: z.string().optional(),
    }),
  },
} as const satisfies Record<string, Operation>;
