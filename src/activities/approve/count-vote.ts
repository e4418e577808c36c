import { asOffered } from '../../policy/arguments/offered-schema.js';
import { bindingOf } from '../../policy/call/binding.js';
import type { Approval, CallError } from '../../policy/call/call.js';
import { canonicalJson, own, type JsonObject } from '../../policy/values/json.js';
import { callError } from '../../policy/call/refusals.js';
import { hasQuorum, objectionTo, sameName, type Voter } from '../../policy/decide/voting.js';
import {
  closeBallot,
  getBallot,
  revokedBallots,
  type Ballot,
  type BallotOutcome,
} from '../../store/calls/ballots.js';
import { moveCall, OVERDUE_MS, StaleCall, type CallRow, type Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { endCall } from '../../store/calls/end-call.js';
import { summaryOf } from '../../masking/summary.js';
import type { Tx } from '../../store/store.js';
import type { Vote } from '../../workflows/messages.js';
import { judgeCall } from '../judge/judge-call.js';
import type { Dependencies } from '../dependencies.js';
import { approvalFor, ask, audienceOf, auditData, decideUnderLock, isPermitted } from '../judge/verdict.js';
import { standingVotes, whyAskAgain } from '../judge/verdict.js';
import { rememberIfAsked } from '../judge/remembered.js';
import { auditCall } from '../../store/audit/events.js';

/** Rolls back the transaction of an edit, so that the call stays just as it was. */
class EditRefused extends Error {
  constructor(readonly error: CallError) {
    super(error.message);
  }
}

function voterOf({ content: { principal, remember }, castAt, ...ballot }: Ballot): Voter {
  return { ...ballot, principal, remember, at: castAt.getTime() };
}

/** Counts one signal. It counts for nothing unless its proof covers a stored ballot for this call that is still uncounted. */
export async function countVote(
  deps: Dependencies,
  context: CallContext,
  vote: Partial<Vote> | null | undefined,
): Promise<CallRow> {
  const { store } = deps;
  const { call, session } = context;
  const proven =
    typeof vote?.ballot === 'string' &&
    store.keyring.verifyProof(vote.proof, vote.ballot, call.id, vote.ballot);
  const stored = proven ? await getBallot(store, String(vote.ballot)) : undefined;
  const ballot = stored?.callId === call.id ? stored : undefined;
  if (!ballot) await store.transact((tx) => Promise.resolve(auditCall(tx, call, 'signal_ignored')));
  if (!ballot || ballot.outcome) return call;

  const refuse = (outcome: Extract<BallotOutcome, { counted: false }>): Promise<CallRow> =>
    store.transact(async (tx) => {
      if (await closeBallot(tx, ballot, outcome))
        auditCall(tx, call, 'vote_refused', { code: outcome.error.code }, { actor: ballot.approver });
      return call;
    });
  const objection = objectionTo(voterOf(ballot), call, session.principal);
  if (objection) return refuse({ counted: false, ...objection });
  if ((await revokedBallots(store, call.id)).some(({ id }) => id === ballot.id)) {
    const error = { code: 'unauthorized', message: 'This key has been revoked.' };
    return refuse({ counted: false, why: 'forbidden', error });
  }
  try {
    if (ballot.verdict === 'reject') return await store.transact((tx) => reject(tx, call, ballot));
    return await (isEdit(deps, call, ballot)
      ? edit(deps, context, ballot)
      : store.transact((tx) => approve(tx, call, ballot)));
  } catch (error) {
    if (error instanceof EditRefused) return refuse({ counted: false, why: 'bad_edit', error: error.error });
    throw error;
  }
}

/** A form that is sent back unchanged is a plain approval, and must not void the votes before it. */
function isEdit({ policies }: Dependencies, call: CallRow, { content }: Ballot): boolean {
  if (content.args === undefined) return false;
  const read = asOffered(policies.current.tools.get(call.tool), call.request.schema)?.readArguments(
    content.args,
  );
  return !read?.ok || canonicalJson(read.args) !== canonicalJson(call.args);
}

async function withVote(tx: Tx, approval: Approval, ballot: Ballot): Promise<Approval> {
  if (!(await closeBallot(tx, ballot, { counted: true }))) throw new StaleCall(ballot.callId);
  const { approver, verdict, castAt, content } = ballot;
  const { comment, principal, remember } = content;
  const others = approval.votes.filter((vote) => !sameName(vote.approver, approver));
  return {
    ...approval,
    votes: [...others, { approver, verdict, at: castAt.toISOString(), comment, principal, remember }],
  };
}

async function reject(tx: Tx, call: CallRow, ballot: Ballot): Promise<CallRow> {
  const { comment } = ballot.content;
  const error = callError('rejected', `A person rejected this call${comment ? `: ${comment}` : '.'}`);
  const approval = await withVote(tx, call.approval as Approval, ballot);
  const changes = { error, approval, answeredAt: ballot.castAt };
  const data = { comment: comment ? summaryOf(comment) : undefined };
  return endCall(tx, call, { state: 'rejected', changes, actor: ballot.approver, data });
}

async function approve(tx: Tx, call: CallRow, ballot: Ballot, edited: Changes = {}): Promise<CallRow> {
  const voted = await withVote(tx, edited.approval ?? (call.approval as Approval), ballot);
  const approval = { ...voted, votes: await standingVotes(tx, call, voted) };
  const { digest = call.digest } = edited;
  const { comment, principal, remember } = ballot.content;
  const data = {
    digest,
    principal,
    remember,
    key: principal && ballot.keyId,
    votes: approval.votes.length,
    quorum: approval.quorum,
    comment: comment ? summaryOf(comment) : undefined,
  };
  auditCall(tx, call, 'approved', data, { actor: ballot.approver, rule: call.rule });
  if (!hasQuorum(approval)) return moveCall(tx, call, { ...edited, approval });
  // With no `checkedAt`, the second check comes next.
  return moveCall(tx, call, {
    ...edited,
    approval: await rememberIfAsked(tx, call, approval),
    state: 'ready',
    checkedAt: undefined,
    answeredAt: ballot.castAt,
    dueAt: new Date(Date.now() + OVERDUE_MS),
  });
}

/** What differs from the arguments that the agent sent, across any number of edits. */
function changesFrom(call: CallRow, args: JsonObject): NonNullable<Approval['edited']>['changes'] {
  const earlier = call.approval?.edited?.changes.map(({ argument, from }) => [argument, from] as const) ?? [];
  const original: JsonObject = { ...call.args, ...Object.fromEntries(earlier) };
  return [...new Set([...Object.keys(original), ...Object.keys(args)])]
    .map((argument) => ({ argument, from: own(original, argument) ?? null, to: own(args, argument) ?? null }))
    .filter(({ from, to }) => canonicalJson(from) !== canonicalJson(to));
}

/** An edit is judged from the start. It voids earlier votes and counts as the editor's, if the tool is as they were shown it. */
async function edit(deps: Dependencies, context: CallContext, ballot: Ballot): Promise<CallRow> {
  const { call } = context;
  if (call.mode === 'handoff')
    throw new EditRefused(callError('blocked', 'A handoff can be approved or rejected, but not edited.'));
  const judgement = await judgeCall(deps, context, ballot.content.args);
  if ('fault' in judgement) throw new EditRefused(judgement.error);
  const changed = await deps.policies.changesTo(call, bindingOf(judgement.tool));
  return deps.store.transact(async (tx) => {
    const verdict = await decideUnderLock(tx, call, judgement);
    if (verdict.decision.verdict === 'deny') throw new EditRefused(verdict.decision.error);
    if (!isPermitted(verdict)) throw new Error('a permit must have a tool');
    const before = call.approval as Approval;
    const reasons = verdict.decision.reasons.length > 0 ? verdict.decision.reasons : before.reasons;
    const approval = {
      ...before,
      ...approvalFor(verdict, reasons),
      edited: { by: ballot.approver, changes: changesFrom(call, verdict.decision.args) },
    };
    if (approval.by === 'principal') approval.escalation = undefined;
    if (approval.escalation?.done) approval.approvers = before.approvers;
    // The edit may have been judged under a newer definition, whose approvers are not the editor's group.
    const objection = objectionTo(voterOf(ballot), { ...call, approval }, context.session.principal);
    if (objection) throw new EditRefused(objection.error);
    auditCall(tx, call, 'edited', auditData(verdict), { actor: ballot.approver });
    const again = whyAskAgain(tx, call, changed);
    if (again) return ask(tx, { ...call, approval: await withVote(tx, approval, ballot) }, verdict, again);
    return approve(tx, call, ballot, {
      ...verdict.changes,
      rule: reasons[0]?.rule,
      approval,
      ...audienceOf(verdict, approval),
    });
  });
}
