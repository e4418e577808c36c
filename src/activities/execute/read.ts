import { moveCall } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { isApproved, waitOut, type Progress } from '../delay.js';
import type { Dependencies } from '../dependencies.js';
import { holdBack } from './held-back.js';
import { invoke, problemOf, requestFor } from './invoke.js';
import { whenReady } from './ready.js';
import { endingOf, recordOutcome } from './record-outcome.js';
import { refusalLimit, wasSlow } from './resend.js';

/** A read needs no claim: after a crash it is simply made again. */
export async function read(deps: Dependencies, ready: CallContext): Promise<Progress> {
  if (ready.call.state !== 'ready' || ready.call.sideEffect !== 'read') return ready.call;
  return whenReady(deps, ready, async (context, invocation, run) => {
    const { call } = context;
    const request = { ...requestFor(invocation.tool, 'run', run), heldBack: holdBack(deps, call) };
    let outcome = await invoke(deps, invocation, request);
    // Most often a kept-alive connection that the other side had just closed.
    if (outcome.kind === 'unknown' && outcome.code === 'unavailable' && outcome.retryAfterMs === undefined)
      outcome = await invoke(deps, invocation, request);
    if (outcome.kind === 'failed' || outcome.kind === 'unknown') {
      const limitMs = refusalLimit(outcome, invocation.tool, isApproved(call));
      const outage = {
        cause: problemOf(outcome),
        retryAfterMs: outcome.retryAfterMs,
        limitMs,
        slow: wasSlow(outcome),
      };
      const waiting = await waitOut(deps, call, outage, (tx) => moveCall(tx, call, { checkedAt: undefined }));
      if (waiting) return waiting;
    }
    return recordOutcome(deps, context, await endingOf(deps, call, invocation, outcome));
  });
}
