import { describeMoves, digestOf, movesAmong, type Difference } from '../../policy/call/binding.js';
import type { Approval } from '../../policy/call/call.js';
import { decide } from '../../policy/decide/decide.js';
import type { Decision, Denial, Permit, Reason } from '../../policy/decide/decision.js';
import { termsFor } from '../../policy/decide/remember.js';
import { summarize } from '../../policy/decide/summary.js';
import { confirmersOf } from '../../policy/decide/voting.js';
import { type AuditData, auditCall } from '../../store/audit/events.js';
import type { Tool } from '../../policy/policy.js';
import { asRetryable } from '../../policy/call/refusals.js';
import { describeUndo } from '../../policy/call/undoable.js';
import { lockLevels, releaseDraws, takeDraws } from '../../store/limits/allowances.js';
import { revokedBallots } from '../../store/calls/ballots.js';
import { lockCall, moveCall, OVERDUE_MS, type CallRow, type Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { revokeRememberedFrom } from '../../store/calls/remembered.js';
import { addLabels } from '../../store/sessions/labels.js';
import { about, endCall, conclude } from '../../store/calls/end-call.js';
import { raiseAbout } from '../../store/notices/notices.js';
import { summaryOf } from '../../masking/summary.js';
import { addWritten } from '../../store/sessions/provenance.js';
import type { Tx } from '../../store/store.js';
import type { CallJudgement, PreviewFailure } from '../judgement.js';

/** A verdict that holds under the locks of this transaction, with what it changes in the call. */
export interface Verdict<D extends Decision = Decision> extends CallJudgement {
  decision: D;
  changes: Changes;
}

export type Permitted = Verdict<Permit> & { tool: Tool };

export function isPermitted(verdict: Verdict): verdict is Permitted {
  return verdict.decision.verdict !== 'deny' && verdict.tool !== undefined;
}

/** Why votes no longer count, if the call is not the one that people were shown. */
export function whyAskAgain(tx: Tx, call: CallRow, found: Difference[]): string | undefined {
  const moves = movesAmong(found);
  // The agent can read why people are asked again, so where it moved to is for the record alone.
  if (moves.length > 0) auditCall(tx, call, 'target_moved', { moved: describeMoves(moves) });
  const what = moves.length > 0 ? 'system that it runs on' : found[0]?.in;
  return what && `The ${what} changed after the call was approved.`;
}

/** Decides once more with the counters locked, and takes the call's allowances in place of any that it had. */
export async function decideUnderLock(
  tx: Tx,
  call: CallRow,
  judgement: CallJudgement,
  pending?: number,
): Promise<Verdict> {
  const { policy, tool, preview, redact, binding } = judgement;
  let { decision, question } = judgement;
  let taken: Changes = {};
  if (decision.verdict !== 'deny' && (decision.draws.length > 0 || call.draws?.length || pending)) {
    await lockCall(tx, call);
    if (call.draws?.length) await releaseDraws(tx, call.id, ['rate', 'budget']);
    const levels = await lockLevels(tx, decision.draws);
    question = { ...question, levels, pending };
    const answer = decide(policy, question);
    if (answer.verdict === 'incomplete')
      throw new Error(`the second decision needs ${answer.need}, which the first did not`);
    decision = answer;
    if (decision.verdict !== 'deny') {
      const draws = decision.draws.filter(({ kind }) => kind === 'rate' || !(call.dryRun || tool?.shadow));
      const warnings = await takeDraws(tx, call.id, draws, levels, about(call));
      taken = { draws, warnings: warnings.length > 0 ? warnings : undefined };
    }
  }

  const { args = call.args, trace } = decision;
  // The preview is left out: the call holds it already.
  const { now, labels, disabled, facts, trusted, vouched, realPaths, levels } = question;
  const lookedUp = redact({ facts, trusted, vouched });
  const changes: Changes = {
    args,
    trace: trace.map((step) => ({ ...step, problem: redact(step.problem) })),
    rule: decision.verdict === 'deny' ? decision.rule : decision.reasons[0]?.rule,
    basis: { now, labels, disabled, pending: question.pending, realPaths, levels, ...lookedUp },
    policyVersion: policy.version,
    fingerprint: tool?.fingerprint,
    sideEffect: tool?.sideEffect,
    checkedAt: new Date(),
    fault: undefined,
  };
  if (decision.verdict !== 'deny' && tool && binding) {
    const via = call.mode === 'execute' ? describeUndo(tool) : undefined;
    const digest = digestOf(call.id, binding);
    const undo = via === undefined ? undefined : { via, attempt: 0 };
    Object.assign(changes, { digest, targets: tool.targets, preview: preview?.screened, undo }, taken);
    await addLabels(tx, call, preview?.labels ?? []);
  }
  for (const { rule, outcome, shadow } of trace) {
    if (shadow && outcome !== 'pass' && outcome !== 'skip')
      auditCall(tx, call, 'shadow', { would: outcome }, { rule });
  }
  return { ...judgement, decision, question, changes };
}

export function deny(
  tx: Tx,
  context: CallContext,
  { decision, changes, policy, redact }: Verdict,
): Promise<CallRow> {
  const { error, trace } = decision as Denial;
  const fault = redact(trace.findLast(({ problem, shadow }) => problem && !shadow)?.problem);
  const data = { version: policy.version };
  return conclude(tx, policy, context, { state: 'denied', changes: { ...changes, error, fault }, data });
}

/** A preview that fails stops the call: nothing has run. */
export function failPreview(
  tx: Tx,
  context: CallContext,
  { policy, args, error, fault, labels, outage }: PreviewFailure,
): Promise<CallRow> {
  const told = { ...error, message: `The preview failed, so nothing ran. ${error.message}` };
  const changes = {
    args,
    fault,
    rule: 'preview',
    policyVersion: policy.version,
    error: outage ? asRetryable(told, outage.retryAfterMs) : told,
  };
  return conclude(tx, policy, context, { state: 'failed', changes, labels });
}

export function approvalFor(
  { tool, decision, question, provenance, preview }: Permitted,
  reasons: Reason[],
): Approval {
  const { groups: approvers, quorum, by } = tool.approvers;
  // A new label ends a remembered approval, so none is offered by a call whose own preview has just brought one.
  const relabelled = preview?.labels.some((label) => !question.labels[label]);
  return {
    ...{ required: reasons.length > 0, reasons, approvers, quorum, votes: [], provenance, by },
    summary: summarize(tool, question, decision.args),
    remember: relabelled ? undefined : termsFor(tool, decision, question.labels),
  };
}

/** The columns that put a request in the right inboxes. */
export function audienceOf({ question }: Permitted, { by, approvers }: Approval): Changes {
  return {
    approverGroups: by === 'principal' ? undefined : approvers,
    confirmers: by && confirmersOf(question.caller.principal),
  };
}

export function auditData({ decision, preview, changes, policy }: Permitted): AuditData<'allowed'> {
  return {
    digest: changes.digest,
    version: policy.version,
    args: summaryOf(decision.args),
    preview: preview && summaryOf(preview.screened.value, 500),
  };
}

/** Opens a round of voting on the verdict's digest. `again` says why an earlier round no longer counts. */
export async function ask(tx: Tx, call: CallRow, verdict: Permitted, again?: string): Promise<CallRow> {
  const { timeoutMs, escalate, groups } = verdict.tool.approvers;
  const now = Date.now();
  const reasons =
    verdict.decision.reasons.length > 0 ? verdict.decision.reasons : (call.approval?.reasons ?? []);
  const approval: Approval = {
    ...approvalFor(verdict, reasons),
    requested_at: new Date(now).toISOString(),
    expires_at: new Date(now + timeoutMs).toISOString(),
    escalation:
      escalate && escalate.afterMs < timeoutMs
        ? { at: new Date(now + escalate.afterMs).toISOString(), to: escalate.to, done: false }
        : undefined,
    asked_again: again,
    edited: call.approval?.edited,
  };
  const asked = await moveCall(tx, call, {
    ...verdict.changes,
    state: 'pending_approval',
    rule: reasons[0]?.rule,
    approval,
    ...audienceOf(verdict, approval),
    askedAt: new Date(now),
    answeredAt: undefined,
    delay: undefined,
    dueAt: new Date(now + timeoutMs + OVERDUE_MS),
  });
  if (call.approval?.remembered) await revokeRememberedFrom(tx, call.id);
  auditCall(tx, call, 'approval_requested', { ...auditData(verdict), again }, { rule: asked.rule });
  await raiseAbout(tx, call, 'approval_requested', `${call.tool} needs approval.`, groups);
  return asked;
}

/** Lets a permitted call go on: to its dispatch, to the client that runs it, or no further than its preview. */
export async function proceed(tx: Tx, { call, session }: CallContext, verdict: Permitted): Promise<CallRow> {
  const event = call.state === 'received' ? 'allowed' : 'checked_again';
  const { tool, decision } = verdict;
  const changes = { ...verdict.changes, rule: verdict.changes.rule ?? (call.askedAt && call.rule) };
  const data = auditData(verdict);
  if (call.dryRun || tool.shadow) {
    const shadow = tool.shadow && {
      warnings: ['This tool is in shadow mode: it was only previewed, and nothing changed.'],
    };
    return endCall(tx, call, {
      state: 'previewed',
      changes: { ...changes, ...shadow, approval: approvalFor(verdict, decision.reasons) },
      data,
    });
  }
  if (call.mode === 'client') {
    await addWritten(tx, session, verdict.planted, { call: call.id, tool: tool.name });
    return endCall(tx, call, { state: 'released', changes: { ...changes, executedAt: new Date() }, data });
  }
  auditCall(tx, call, event, data);
  return moveCall(tx, call, {
    ...changes,
    state: 'ready',
    delay: event === 'allowed' ? undefined : call.delay,
    dueAt: new Date(Date.now() + tool.timeoutMs + OVERDUE_MS),
  });
}

/** The votes that still stand. A key is revoked because it cannot be relied on, and neither can what it said. */
export async function standingVotes(tx: Tx, call: CallRow, { votes }: Approval): Promise<Approval['votes']> {
  const revoked = votes.length > 0 ? await revokedBallots(tx, call.id) : [];
  const lost = votes.filter((vote) =>
    revoked.some(({ approver, castAt }) => approver === vote.approver && castAt.toISOString() === vote.at),
  );
  for (const { approver } of lost)
    auditCall(tx, call, 'vote_withdrawn', { code: 'key_revoked' }, { actor: approver });
  return votes.filter((vote) => !lost.includes(vote));
}
