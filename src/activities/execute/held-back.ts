import { StaleCall, type CallRow } from '../../store/calls/calls.js';
import { requireEnabled } from '../../store/calls/context.js';
import type { Invocation } from '../../tools/invocation.js';
import { describeError } from '../../tools/outcome.js';
import type { Dependencies } from '../dependencies.js';

/** A request that leaves this soon after a look at the switches needs no other. */
const PROMPT_MS = 100;

/**
 * Keeps a request from leaving after a switch or a revocation that came while it waited for a credential or a connection.
 * That is reported as an outage which is already over, so the call is judged again, and ends there.
 */
export function holdBack({ store }: Dependencies, call: CallRow): NonNullable<Invocation['heldBack']> {
  let lookedAt = Date.now();
  return async (again) => {
    if (!again && Date.now() - lookedAt <= PROMPT_MS) return undefined;
    try {
      await requireEnabled(store, call);
      lookedAt = Date.now();
      return undefined;
    } catch (error) {
      const unread = !(error instanceof StaleCall);
      const detail = unread
        ? `the switches could not be read: ${describeError(error)}`
        : 'a switch or a revocation came before it was sent';
      const note = 'The call was stopped before it was sent.';
      return { kind: 'failed', code: 'unavailable', note, detail, outage: true, retryAfterMs: 0, unread };
    }
  };
}
