import type { Masked } from '../../masking/redactor.js';
import type { Status } from '../../policy/call/call.js';
import type { Json } from '../../policy/values/json.js';
import type { CallRow } from '../calls/calls.js';
import type { Session } from '../sessions/sessions.js';
import type { Tx } from '../store.js';

/** Fields that hold a user's or a tool's words, and so must have been through `summaryOf`. */
type Quoted = 'args' | 'preview' | 'result' | 'output' | 'comment';
type Verdict = 'digest' | 'version' | 'args' | 'preview';
export type EndingEvent =
  Exclude<Status, 'running' | 'pending_approval'> | 'settled' | 'undo_settled' | 'withdrawn';
type OfEnding = Verdict | Quoted | 'code' | 'trust' | 'labels' | 'result_rule' | 'flags' | 'reported_by';

/** Every event of the audit log, with the fields that its `data` can have. */
interface Fields
  extends
    Record<EndingEvent | 'result_supplied', OfEnding | 'outcome' | 'reconciled' | 'late'>,
    Record<
      'allowed' | 'checked_again' | 'edited' | 'approval_requested' | 'execution_requested',
      Verdict | 'again'
    >,
    Record<'claimed' | 'undo_claimed', 'digest' | 'attempt' | 'undo' | 'target' | 'force'>,
    Record<'vote_refused' | 'vote_withdrawn' | 'undo_failed' | 'undo_in_doubt', 'code'>,
    Record<'remembered' | 'remembered_revoked' | 'covered', 'id' | 'call' | 'voters' | 'max' | 'seconds'>,
    Record<`target_${'moved' | 'accepted'}`, 'moved' | 'comment'>,
    Record<`account_${'requested' | 'connected' | 'disconnected'}`, 'account' | 'service'>,
    Record<`result_${'resent' | 'unreleased'}`, 'trust' | 'labels' | 'flags' | 'reason'>,
    Record<`guard_${'input' | 'output'}`, 'action' | 'reasons'>,
    Record<`tool_${'discovered' | 'changed' | 'accepted'}`, 'origin' | 'fingerprint'>,
    Record<`key_${'created' | 'revoked'}`, 'id' | 'name' | 'kind' | 'groups' | 'roles' | 'replaces'>,
    Record<'disabled' | 'enabled', 'kind' | 'name' | 'reason'>,
    Record<'session_created' | 'delegated', 'role' | 'agent' | 'parent' | 'tools' | 'scopes' | 'autonomous'>,
    Record<'delayed' | 'signal_ignored' | 'compaction_unknown' | 'session_resumed' | 'signed_out', never>,
    Record<`hosted_tool_${'removed' | 'used'}`, never> {
  approved: 'digest' | 'principal' | 'remember' | 'key' | 'votes' | 'quorum' | 'comment';
  shadow: 'would';
  escalated: 'to';
  joined: 'retry';
  usage: 'budget' | 'amount';
  user_message: 'length';
  rollback_requested: 'id' | 'target' | 'calls' | 'force';
  undo_left: 'reason';
  prune_requested: 'before';
  manifest_loaded: 'version';
  secret_rotated: 'from' | 'to';
  session_changed: 'role' | 'scopes' | 'previous_role';
  session_labelled: 'labels' | 'source';
  session_renewed: 'expires_at';
  session_reset: 'next';
  session_revoked: 'with_key';
  signed_in: 'method' | 'key' | 'approver' | 'operator' | 'roles';
  sign_in_ended: 'id' | 'name' | 'method';
}

export type AuditEvent = keyof Fields;
export type AuditData<Event extends AuditEvent> = {
  [Field in Fields[Event]]?: Field extends Quoted ? Masked<Json> : Json;
};

type More = { actor?: string; rule?: string; tool?: string; callId?: string };

export function auditCall<Event extends AuditEvent>(
  tx: Tx,
  call: CallRow,
  event: Event,
  data?: AuditData<NoInfer<Event>>,
  more?: More,
): void {
  const { id: callId, sessionId, principalId, tool } = call;
  tx.audit({ event, callId, sessionId, principalId, tool, data, ...more });
}

export function auditSession<Event extends AuditEvent>(
  tx: Tx,
  { id, principal }: Pick<Session, 'id' | 'principal'>,
  event: Event,
  data?: AuditData<NoInfer<Event>>,
  more?: More,
): void {
  tx.audit({ event, sessionId: id, principalId: principal.id, data, ...more });
}
