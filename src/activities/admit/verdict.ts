import { digestOf, type Approval } from '../../policy/call/call.js';
import { decide } from '../../policy/decide/decide.js';
import type { Decision, Denial, Permit, Question, Reason } from '../../policy/decide/decision.js';
import { termsFor } from '../../policy/decide/remember.js';
import { summarize } from '../../policy/decide/summary.js';
import { confirmersOf } from '../../policy/decide/voting.js';
import type { Json } from '../../policy/values/json.js';
import type { Tool } from '../../policy/policy.js';
import { asRetryable } from '../../policy/call/refusals.js';
import { describeUndo } from '../../policy/call/undoable.js';
import { lockLevels, releaseDraws, takeDraws } from '../../store/limits/allowances.js';
import { lockCall, moveCall, OVERDUE_MS, type CallRow, type Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { revokeRememberedFrom } from '../../store/calls/remembered.js';
import { addLabels } from '../../store/sessions/labels.js';
import { about, endCall } from '../../store/calls/end-call.js';
import { raise } from '../../store/notices/notices.js';
import { summaryOf } from '../../store/audit/redaction.js';
import { addWritten } from '../../store/sessions/provenance.js';
import type { Tx } from '../../store/store.js';
import { countFailure } from '../../store/limits/loop-breaker.js';
import { scrubJson } from '../../tools/scrub.js';
import type { CallJudgement, PreviewFailure } from './judge-call.js';

/** A verdict that holds under the locks of this transaction, with what it changes in the call. */
export interface Verdict<D extends Decision = Decision> extends CallJudgement {
  decision: D;
  changes: Changes;
}

export type Permitted = Verdict<Permit> & { tool: Tool };

export function isPermitted(verdict: Verdict): verdict is Permitted {
  return verdict.decision.verdict !== 'deny' && verdict.tool !== undefined;
}

/** Decides once more with the counters locked, and takes the call's allowances in place of any that it had. */
export async function decideUnderLock(
  tx: Tx,
  call: CallRow,
  judgement: CallJudgement,
  pending?: number,
): Promise<Verdict> {
  const { policy, tool, preview, scrub } = judgement;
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

  const masked = <T>(value: T): T =>
    scrub && value ? ((scrubJson(value, scrub) as T | undefined) ?? value) : value;
  decision = {
    ...decision,
    trace: decision.trace.map((step) => (step.problem ? { ...step, problem: masked(step.problem) } : step)),
  };
  const { args = call.args, trace } = decision;
  const changes: Changes = {
    args,
    trace,
    rule: decision.verdict === 'deny' ? decision.rule : decision.reasons[0]?.rule,
    basis: basisOf({
      ...question,
      facts: masked(question.facts),
      trusted: masked(question.trusted),
      vouched: masked(question.vouched),
    }),
    policyVersion: policy.version,
    fingerprint: tool?.fingerprint,
    sideEffect: tool?.sideEffect,
    checkedAt: new Date(),
    fault: undefined,
  };
  if (decision.verdict !== 'deny' && tool) {
    // An editor voted on the target that they were shown. If it has moved since, the second check finds that.
    const targets = call.state === 'pending_approval' ? call.targets : tool.targets;
    const digest = digestOf({
      id: call.id,
      fingerprint: tool.fingerprint,
      args: decision.args,
      preview: preview?.screened.value,
      targets,
    });
    const via = call.mode === 'execute' ? describeUndo(tool) : undefined;
    Object.assign(
      changes,
      {
        digest,
        targets,
        preview: preview?.screened,
        undo: via === undefined ? undefined : { via, attempt: 0 },
      },
      taken,
    );
    await addLabels(tx, call, preview?.labels ?? []);
  }
  for (const { rule, outcome, shadow } of trace) {
    if (shadow && outcome !== 'pass' && outcome !== 'skip')
      tx.audit({ ...about(call), event: 'shadow', rule, data: { would: outcome } });
  }
  return { ...judgement, decision, question, changes };
}

/** The preview is left out: the call holds it already. */
function basisOf({
  now,
  labels,
  disabled,
  pending,
  facts,
  trusted,
  vouched,
  realPaths,
  levels,
}: Question): Changes['basis'] {
  return { now, labels, disabled, pending, facts, trusted, vouched, realPaths, levels };
}

export async function deny(tx: Tx, call: CallRow, { decision, changes, policy }: Verdict): Promise<CallRow> {
  const { error, trace } = decision as Denial;
  const fault = trace.findLast(({ problem, shadow }) => problem && !shadow)?.problem;
  const denied = await endCall(tx, call, {
    state: 'denied',
    changes: { ...changes, error, fault },
    data: { version: policy.version },
  });
  await countFailure(tx, denied, policy.manifest.loop_breaker);
  return denied;
}

/** A preview that fails stops the call: nothing has run. */
export async function failPreview(
  tx: Tx,
  call: CallRow,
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
  const failed = await endCall(tx, call, { state: 'failed', changes, labels });
  await countFailure(tx, failed, policy.manifest.loop_breaker);
  return failed;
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

export function auditData({
  decision,
  preview,
  changes,
  policy,
}: Permitted): Record<string, Json | undefined> {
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
  tx.audit({
    ...about(call),
    event: 'approval_requested',
    rule: asked.rule,
    data: { ...auditData(verdict), again },
  });
  await raise(tx, {
    kind: 'approval_requested',
    message: `${call.tool} needs approval.`,
    groups,
    ...about(call),
  });
  return asked;
}

/** Lets a permitted call go on: to its dispatch, to the client that runs it, or no further than its preview. */
export async function proceed(
  tx: Tx,
  { call, session }: CallContext,
  verdict: Permitted,
  event: 'allowed' | 'checked_again',
): Promise<CallRow> {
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
  tx.audit({ ...about(call), event, data });
  return moveCall(tx, call, {
    ...changes,
    state: 'ready',
    delay: event === 'allowed' ? undefined : call.delay,
    dueAt: new Date(Date.now() + tool.timeoutMs + OVERDUE_MS),
  });
}
