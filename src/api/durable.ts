import { z } from 'zod';
import { callSchema } from '../policy/call/call.js';
import { callOperations } from './calls.js';
import { byId, name, pageSize, type Operation } from './operation.js';

const call = callOperations.startCall.input;

/** For an application that keeps a session's id and not its token. Each answers as the agent would be answered. */
export const durableOperations = {
  startSessionCall: {
    method: 'POST',
    path: '/v1/sessions/:id/calls',
    summary: 'Call a tool in a session, judged as if its agent had',
    who: ['issuer'],
    input: byId.extend(call.shape),
    output: callSchema,
  },
  listSessionCalls: {
    method: 'GET',
    path: '/v1/sessions/:id/calls',
    summary: 'List the calls of a session and its children, oldest first, also once it has ended',
    who: ['issuer'],
    input: byId.extend({
      idempotency_key: call.shape.idempotency_key,
      limit: pageSize,
      after: name.optional(),
    }),
    output: z.object({ calls: z.array(callSchema), next: z.string().optional() }),
  },
  watchCall: {
    method: 'POST',
    path: '/v1/calls/:id/watch',
    summary: 'Read a call, and have a Temporal workflow signalled when it has finished',
    who: ['issuer'],
    input: byId.extend({
      namespace: name,
      workflow_id: z
        .string()
        .min(1)
        .max(1000)
        .refine(
          (id) => id.isWellFormed() && !id.includes('\0') && new TextEncoder().encode(id).length <= 1000,
          'must be at most 1000 bytes of text, with no zero character',
        ),
      run_id: z.guid(),
    }),
    output: z.object({
      call: callSchema,
      /** False when the call has finished, or when Toolgate cannot reach the workflow. */
      will_signal: z.boolean(),
    }),
  },
} as const satisfies Record<string, Operation>;
