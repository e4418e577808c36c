import type { Policies } from '../config/policies.js';
import { bindingOf, differences, type Difference } from '../policy/call/binding.js';
import type { CallError } from '../policy/call/call.js';
import { callError } from '../policy/call/refusals.js';
import type { Labels } from '../policy/context/scope.js';
import { toolFor } from '../policy/decide/decide.js';
import { hasEffect, type Policy, type Purpose, type Tool } from '../policy/policy.js';
import type { JsonObject } from '../policy/values/json.js';
import type { CallRow } from '../store/calls/calls.js';
import { standingOf, type CallContext } from '../store/calls/context.js';
import { phaseOf, type Phase } from '../store/calls/phase.js';
import type { Session } from '../store/sessions/sessions.js';
import type { Store } from '../store/store.js';
import { describeError, type Outcome } from '../tools/outcome.js';

/** The call on whose behalf something is dispatched. */
export interface CallScope {
  policy: Policy;
  session: Session;
  callId: string;
  tool?: Tool;
  args: JsonObject;
}

export type ToolInvocation = CallScope & { tool: Tool; labels: Labels };
export type Subject = Pick<CallContext, 'call' | 'session' | 'labels'>;
type Ledger = { store: Store; policies: Policies };

/** The targets that must be as they were, by what the call is about to do. A first send needs all of them. */
const TARGETS: Partial<Record<Phase['is'], Purpose[]>> = {
  sending: ['run', 'reconcile'],
  unanswered: ['run', 'reconcile'],
};

export function invocationOf(
  { call, session, labels }: Subject,
  policy: Policy | undefined,
): ToolInvocation | undefined {
  const tool = policy?.tools.get(call.tool);
  return policy && tool && { policy, tool, session, labels, callId: call.id, args: call.args ?? {} };
}

/** A call, with a definition of its tool that is the one it is bound to. Nothing else gets an effect through the door. */
export class Checked {
  private constructor(
    private readonly ledger: Ledger,
    /** The manifest that was in force at the check. */
    private readonly inForce: Policy,
    readonly purpose: 'run' | 'undo',
    readonly invocation: ToolInvocation,
    readonly call: CallRow,
  ) {}

  /** Takes the first of `policies` whose tool fits the call. Otherwise, how the last one that has the tool differs. */
  static async of(
    ledger: Ledger,
    subject: Subject,
    purpose: Checked['purpose'],
    policies: (Policy | undefined)[],
  ): Promise<Checked | Difference[]> {
    const [{ call }, inForce] = [subject, ledger.policies.current];
    const purposes = purpose === 'undo' ? [purpose] : TARGETS[phaseOf(call).is];
    let found: Difference[] = [];
    for (const invocation of policies.flatMap((policy) => invocationOf(subject, policy) ?? [])) {
      if (purpose === 'undo' && !invocation.tool.undo) continue;
      // An undo may be mended, so only its target has to be the same.
      const now = bindingOf({
        ...invocation.tool,
        ...(purpose === 'undo' && { fingerprint: call.fingerprint }),
      });
      found = await ledger.policies.changesTo(call, now, purposes);
      if (found.length === 0) return new Checked(ledger, inForce, purpose, invocation, call);
    }
    return found;
  }

  /** The same call, once an attempt has been claimed for it. */
  claimed(call: CallRow): Checked {
    return new Checked(this.ledger, this.inForce, this.purpose, this.invocation, call);
  }

  /**
   * What keeps it from being sent at this moment, if anything does. That is reported as an outage which is already over,
   * so the call is judged again, and ends there. Switches stop neither an undo nor a fence, which changes nothing.
   */
  async look(fence = false): Promise<Extract<Outcome, { kind: 'failed' }> | undefined> {
    const note = 'The call was stopped before it was sent.';
    const shut = { kind: 'failed', code: 'unavailable', note, outage: true, retryAfterMs: 0 } as const;
    try {
      const stopped = await this.#whyStopped(this.purpose === 'run' && !fence);
      return stopped && { ...shut, stopped, detail: `it was stopped before it was sent: ${stopped.message}` };
    } catch (error) {
      return { ...shut, detail: `the ledger could not be read before it was sent: ${describeError(error)}` };
    }
  }

  async #whyStopped(stoppable: boolean): Promise<CallError | undefined> {
    const { call, invocation, ledger } = this;
    const { revision, disabled } = await standingOf(ledger.store, call);
    if (disabled && stoppable) return callError('tool_disabled', disabled);
    const claimed = ['sending', 'unanswered', 'released', 'undoing'].includes(phaseOf(call).is);
    const cleared = phaseOf(call).is === 'cleared' && !hasEffect(invocation.tool);
    if (revision !== call.revision || !(claimed || cleared))
      return callError('not_executed', 'The call has moved on.');
    const question = { caller: invocation.session, tool: call.tool, mode: call.mode };
    const [then, now] = [this.inForce, ledger.policies.current].map((policy) => toolFor(policy, question));
    const changed =
      differences(bindingOf(then ?? {}), bindingOf(now ?? {})).length > 0 ||
      then?.unavailable !== now?.unavailable;
    return changed
      ? callError('not_executed', "The tool's policy changed while the call waited.")
      : undefined;
  }
}
