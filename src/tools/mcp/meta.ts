import { isObject, own, type JsonObject } from '../../policy/values/json.js';
import type { Invocation } from '../invocation.js';

/** What a request tells its server beside the arguments. Only a server that the manifest trusts with it learns who the user is. */
export function metaFor(server: string, { policy, purpose, context }: Invocation): JsonObject {
  const { principal, agent, sessionId, callId, idempotencyKey } = context;
  return {
    // A look-up under the call's key could be taken for the call.
    ...(purpose !== 'fact' && { 'toolgate/idempotency_key': idempotencyKey }),
    ...(own(policy.manifest.mcp_servers, server)?.send_context && {
      'toolgate/context': { principal, agent, session_id: sessionId, call_id: callId, purpose },
    }),
  };
}

/** The part of an error that its server meant for operators and not for the model, such as a stack trace. */
export function privateDetail(data: unknown): string {
  const detail = isObject(data) ? data['toolgate/detail'] : undefined;
  return typeof detail === 'string' ? `\n${detail}` : '';
}
