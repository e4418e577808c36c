import { z } from 'zod';
import { anyJson, callSchema } from '../policy/call/call.js';
import { byId, name, nothing, oneOf, pageSize, span, type Operation } from './operation.js';

const VERDICTS = ['approve', 'reject'] as const;
const jsonSchema = z.record(z.string(), anyJson);
const guarded = z.object({ action: z.enum(['allow', 'mask', 'block']), text: z.string() });
const text = z.strictObject({ text: z.string() });

export const toolListing = z.object({
  name: z.string(),
  description: z.string(),
  input_schema: jsonSchema,
  output_schema: jsonSchema.optional(),
  side_effect: z.string(),
  /** Set on a tool with no back end, which only a client behind the LLM proxy can run. */
  runs_in_client: z.boolean().optional(),
});

export const callOperations = {
  listTools: {
    method: 'GET',
    path: '/v1/tools',
    summary: "List the session's tools",
    who: ['session'],
    input: nothing,
    output: z.object({ tools: z.array(toolListing) }),
  },
  startCall: {
    method: 'POST',
    path: '/v1/calls',
    summary: 'Call a tool; answers once the call has finished or waits for approval',
    who: ['session'],
    input: z.strictObject({
      tool: z.string().min(1).max(1000),
      args: anyJson.optional(),
      idempotency_key: z.string().min(1).max(1000).optional(),
      reason: z.string().max(10_000).optional(),
      dry_run: z.boolean().default(false),
      uncertain: z.boolean().optional(),
      wait: span.optional(),
    }),
    output: callSchema,
  },
  getCall: {
    method: 'GET',
    path: '/v1/calls/:id',
    summary: 'Read a call; `wait` holds until it has finished',
    who: ['session', 'approver', 'operator', 'issuer', 'principal'],
    input: byId.extend({ wait: span.optional() }),
    output: callSchema,
  },
  executeCall: {
    method: 'POST',
    path: '/v1/calls/:id/execute',
    summary: 'Run a previewed proposal, judged again, once',
    who: ['session'],
    input: byId.extend({ wait: span.optional() }),
    output: callSchema,
  },
  cancelCall: {
    method: 'POST',
    path: '/v1/calls/:id/cancel',
    summary: 'Withdraw a call that has not run',
    who: ['session', 'issuer', 'operator'],
    input: byId,
    output: callSchema,
  },
  listApprovals: {
    method: 'GET',
    path: '/v1/approvals',
    summary: 'List the calls that wait for approval, oldest first',
    who: ['approver', 'operator', 'issuer', 'principal'],
    input: z.strictObject({ limit: pageSize, after: name.optional() }),
    output: z.object({ calls: z.array(callSchema) }),
  },
  decide: {
    method: 'POST',
    path: '/v1/calls/:id/decision',
    summary: 'Approve, edit or reject a call',
    who: ['approver', 'issuer', 'principal'],
    input: byId.extend({
      verdict: oneOf(VERDICTS),
      digest: name,
      args: anyJson.optional(),
      comment: z.string().max(2000).optional(),
      /** The principal's id, to vote as the person for whom the call is made. */
      as: name.optional(),
      /** Also approve later calls like this one, within the request's `approval.remember`. */
      remember: z.boolean().optional(),
      wait: span.optional(),
    }),
    output: callSchema,
  },
  guardInput: {
    method: 'POST',
    path: '/v1/guard/input',
    summary: "Screen a user's message",
    who: ['session'],
    input: text,
    output: guarded,
  },
  guardOutput: {
    method: 'POST',
    path: '/v1/guard/output',
    summary: "Screen a model's reply",
    who: ['session'],
    input: text,
    output: guarded,
  },
} as const satisfies Record<string, Operation>;
