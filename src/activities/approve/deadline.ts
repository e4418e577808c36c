import { callError } from '../../policy/call/refusals.js';
import { moveCall, type CallRow } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { endCall } from '../../store/calls/end-call.js';
import { raiseAbout } from '../../store/notices/notices.js';
import type { Dependencies } from '../dependencies.js';
import { awaitedAccount } from '../../store/calls/phase.js';
import type { Progress } from '../wait.js';
import { auditCall } from '../../store/audit/events.js';

/** Silence cancels. */
export async function expire({ store }: Dependencies, { call }: CallContext): Promise<CallRow> {
  if (call.state !== 'pending_approval' || Date.now() < Date.parse(call.approval?.expires_at ?? ''))
    return call;
  const error = callError('expired', 'Nobody approved this call in time.');
  return store.transact((tx) => endCall(tx, call, { state: 'expired', changes: { error } }));
}

/** Asks a second group as well. The deadline stays where it was. */
export async function escalate({ store }: Dependencies, { call }: CallContext): Promise<CallRow> {
  const { approval } = call;
  const escalation = approval?.escalation;
  if (
    call.state !== 'pending_approval' ||
    !approval ||
    !escalation ||
    escalation.done ||
    Date.now() < Date.parse(escalation.at)
  )
    return call;
  const approvers =
    approval.approvers.length === 0 ? [] : [...new Set([...approval.approvers, ...escalation.to])];
  return store.transact(async (tx) => {
    const changes = {
      approval: { ...approval, approvers, escalation: { ...escalation, done: true } },
      approverGroups: approvers,
    };
    const escalated = await moveCall(tx, call, changes);
    auditCall(tx, call, 'escalated', { to: escalation.to }, { rule: call.rule });
    await raiseAbout(
      tx,
      call,
      'approval_escalated',
      `${call.tool} is still waiting for approval.`,
      escalation.to,
    );
    return escalated;
  });
}

/** The workflow was cancelled in Temporal. That needs no proof, because it can only stop a call. */
export async function withdraw({ store }: Dependencies, { call }: CallContext): Promise<Progress> {
  if (call.state !== 'pending_approval' && !awaitedAccount(call))
    return call.state === 'received' ? { ...call, afterMs: 0 } : call;
  const error = callError('cancelled', 'An operator cancelled this call.');
  return store.transact((tx) =>
    endCall(tx, call, { state: 'cancelled', changes: { error }, actor: 'temporal' }),
  );
}
