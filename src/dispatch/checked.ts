import type { Policies } from '../config/policies.js';
import { bindingOf, differences, type Difference } from '../policy/call/binding.js';
import type { CallError } from '../policy/call/call.js';
import { callError } from '../policy/call/refusals.js';
import type { Labels } from '../policy/context/scope.js';
import { toolFor } from '../policy/decide/decide.js';
import { hasEffect, type Policy, type Purpose, type Tool } from '../policy/policy.js';
import type { Json, JsonObject } from '../policy/values/json.js';
import type { CallRow } from '../store/calls/calls.js';
import { standingOf, type CallContext } from '../store/calls/context.js';
import { phaseOf } from '../store/calls/phase.js';
import type { Session } from '../store/sessions/sessions.js';
import type { Store } from '../store/store.js';
import { unavailable } from '../tools/invocation.js';
import { describeError, type Outcome } from '../tools/outcome.js';

/** The call on whose behalf something is dispatched. */
export interface CallScope {
  policy: Policy;
  session: Session;
  callId: string;
  tool?: Tool;
  args: JsonObject;
  /** For a look after the effect: what facts read as `result`, and those of them for which a refusal means "gone". */
  after?: { result: Json; mayBeGone: string[] };
}

export type ToolInvocation = CallScope & { tool: Tool; labels: Labels };
type Subject = Pick<CallContext, 'call' | 'session' | 'labels' | 'hasStreaks'>;
type Ledger = { store: Store; policies: Policies };

export const POLICY_CHANGED = callError('not_executed', "The tool's policy changed while the call waited.");

/** A call, with a definition of its tool that is the one it is bound to. Nothing else gets an effect through the door. */
export class Checked {
  private constructor(
    private readonly ledger: Ledger,
    /** The manifest that was in force at the check. */
    private readonly inForce: Policy,
    readonly purpose: 'run' | 'undo',
    readonly invocation: ToolInvocation,
    readonly subject: Subject,
    readonly call = subject.call,
  ) {}

  /** Takes the first of `policies` whose tool fits the call. Otherwise, how the last one that has the tool differs. */
  static async of(
    ledger: Ledger,
    subject: Subject,
    purpose: Checked['purpose'],
    policies: (Policy | undefined)[],
  ): Promise<Checked | Difference[]> {
    const [{ call, session, labels }, inForce] = [subject, ledger.policies.current];
    const undoes = purpose === 'undo';
    // Once it has been sent, a move of its undo is no reason to leave it in doubt. A client uses none of its actions.
    const sent: Purpose[] | undefined = call.state === 'executing' ? ['run', 'reconcile'] : undefined;
    const purposes: Purpose[] | undefined = undoes ? ['undo'] : call.mode === 'client' ? [] : sent;
    let found: Difference[] = [];
    for (const policy of policies) {
      const tool = policy?.tools.get(call.tool);
      if (!policy || !tool || (undoes && !tool.undo)) continue;
      // An undo may be mended, so only its target has to be the same.
      const now = { ...bindingOf(tool), fingerprint: (undoes ? call : tool).fingerprint };
      found = await ledger.policies.changesTo(call, now, purposes);
      const invocation = { policy, tool, session, labels, callId: call.id, args: call.args ?? {} };
      if (found.length === 0) return new Checked(ledger, inForce, purpose, invocation, subject);
    }
    return found;
  }

  /** The same call, once an attempt has been claimed for it. */
  claimed(call: CallRow): Checked {
    return new Checked(this.ledger, this.inForce, this.purpose, this.invocation, { ...this.subject, call });
  }

  /**
   * What keeps it from being sent at this moment, if anything does. That is reported as an outage which is already over,
   * so the call is judged again, and ends there. Switches stop neither an undo nor a fence, which changes nothing.
   */
  look(fence = false): Promise<Extract<Outcome, { kind: 'failed' }> | undefined> {
    const shut = { note: 'The call was stopped before it was sent.', outage: true, retryAfterMs: 0 } as const;
    return this.#whyStopped(this.purpose === 'run' && !fence).then(
      (stopped) => stopped && unavailable(`it was not sent: ${stopped.message}`, { ...shut, stopped }),
      (error: unknown) => unavailable(`the ledger could not be read: ${describeError(error)}`, shut),
    );
  }

  async #whyStopped(stoppable: boolean): Promise<CallError | undefined> {
    const { call, invocation, ledger } = this;
    const { revision, disabled } = await standingOf(ledger.store, call);
    if (disabled && stoppable) return callError('tool_disabled', disabled);
    // A read needs no claim.
    const mayLeave = [
      'sending',
      'unanswered',
      'released',
      'undoing',
      !hasEffect(invocation.tool) && 'cleared',
    ];
    if (revision !== call.revision || !mayLeave.includes(phaseOf(call).is))
      return callError('not_executed', 'The call has moved on.');
    const question = { caller: invocation.session, tool: call.tool, mode: call.mode };
    const [then, now] = [this.inForce, ledger.policies.current].map((policy) => toolFor(policy, question));
    const same =
      differences(bindingOf(then), bindingOf(now)).length === 0 && then?.unavailable === now?.unavailable;
    return same ? undefined : POLICY_CHANGED;
  }
}
