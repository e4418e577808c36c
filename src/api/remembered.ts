import { z } from 'zod';
import { rememberTermsSchema } from '../policy/call/call.js';
import { byId, name, pageSize, type Operation } from './operation.js';

const who = ['approver', 'operator', 'issuer', 'principal'] as const;

const remembered = z.object({
  id: z.string(),
  /** The call that was approved. */
  call: z.string(),
  /** The first session of the family that it holds for. */
  session: z.string(),
  principal: z.string(),
  tool: z.string(),
  terms: rememberTermsSchema,
  voters: z.array(z.string()),
  remaining: z.int(),
  expires_at: z.string(),
});

export const rememberedOperations = {
  listRemembered: {
    method: 'GET',
    path: '/v1/remembered',
    summary: 'List the remembered approvals in force: all for an operator, and their own for a voter',
    who,
    input: z.strictObject({ limit: pageSize, after: name.optional() }),
    output: z.object({ remembered: z.array(remembered) }),
  },
  revokeRemembered: {
    method: 'POST',
    path: '/v1/remembered/:id/revoke',
    summary: 'End a remembered approval',
    who,
    input: byId,
    output: z.object({ id: z.string(), revoked: z.literal(true) }),
  },
} as const satisfies Record<string, Operation>;
