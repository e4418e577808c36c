import { callError } from '../../policy/call/refusals.js';
import { hasQuorum } from '../../policy/decide/voting.js';
import { lockCall, type CallRow } from '../../store/calls/calls.js';
import { loadCallContext, lockAsking } from '../../store/calls/context.js';
import type { CallContext, EarlierCall } from '../../store/calls/context.js';
import { endCall, joinCall } from '../../store/calls/end-call.js';
import type { Tx } from '../../store/store.js';
import type { Dependencies } from '../dependencies.js';
import type { Admission } from '../head-start.js';
import type { CallJudgement } from '../judgement.js';
import { isApproved, waitInLine, type Progress } from '../wait.js';
import { judgeCall, mayAsk, waitForLookup } from './judge-call.js';
import { coverByRemembered } from './remembered.js';
import { ask, decideUnderLock, deny, failPreview, isPermitted, proceed } from './verdict.js';
import { standingVotes, whyAskAgain, type Verdict } from './verdict.js';

/** Rolls a verdict's transaction back, so that the call keeps what it had drawn. It then waits, or tries again to ask. */
class NotYet extends Error {
  constructor(readonly afterMs?: number) {
    super('it is waiting for its rate limit');
  }
}

/** Nobody is asked the same thing twice: a rejected call stays rejected, and a retry of an open one joins it. */
async function follow(tx: Tx, call: CallRow, { id, rejected }: EarlierCall): Promise<CallRow | undefined> {
  if (rejected) {
    const error = callError('rejected', 'A person has already rejected this same call.', {
      rejected_call: id,
    });
    return endCall(tx, call, { state: 'rejected', changes: { error, rule: 'rejected_before' } });
  }
  await lockCall(tx, call);
  await joinCall(tx, call, id);
  return undefined;
}

/** How long an approved call must wait for a rate limit that later calls have filled, unless that outlasts an approval. */
function rateWait({ answeredAt }: CallRow, { decision, tool }: Verdict): number | undefined {
  if (!answeredAt || !tool || decision.verdict !== 'deny' || decision.error.code !== 'rate_limited')
    return undefined;
  const ms = Number(decision.error.details?.retry_after_seconds) * 1000;
  return Date.now() + ms <= answeredAt.getTime() + Math.max(tool.outageMs, tool.approvers.timeoutMs)
    ? Math.max(ms, 1)
    : undefined;
}

async function lostQuorum(tx: Tx, call: CallRow): Promise<string | undefined> {
  const { approval } = call;
  const votes = approval ? await standingVotes(tx, call, approval) : [];
  const lost = approval && votes.length < approval.votes.length && !hasQuorum({ ...approval, votes });
  return lost ? 'A key or a sign-in that approved the call has been revoked.' : undefined;
}

/** Commits a verdict. People are asked only with `asking`, which takes the family's lock, its cap and its earlier answers. */
async function commit(
  deps: Dependencies,
  context: CallContext,
  judgement: CallJudgement,
  asking: boolean,
): Promise<Progress | undefined> {
  const [{ call }, { binding }] = [context, judgement];
  const approved = isApproved(call);
  const changed = approved && binding ? await deps.policies.changesTo(call, binding) : [];
  try {
    return await deps.store.transact(async (tx) => {
      const { pending, earlier } = asking ? await lockAsking(tx, call) : {};
      if (earlier) return follow(tx, call, earlier);
      const verdict = await decideUnderLock(tx, call, judgement, pending);
      const afterMs = rateWait(call, verdict);
      if (afterMs !== undefined) throw new NotYet(afterMs);
      if (!isPermitted(verdict)) return deny(tx, context, verdict);

      const again = approved ? (whyAskAgain(tx, call, changed) ?? (await lostQuorum(tx, call))) : undefined;
      if (approved && !again)
        return proceed(tx, context, { ...verdict, changes: { ...verdict.changes, digest: call.digest } });
      const needsPerson =
        verdict.decision.verdict === 'require_approval' && !call.dryRun && !verdict.tool.shadow;
      const settled = !again && (needsPerson ? await coverByRemembered(tx, call, verdict) : verdict);
      if (settled) return proceed(tx, context, settled);
      if (!asking) throw new NotYet();
      return ask(tx, call, verdict, again);
    });
  } catch (error) {
    if (!(error instanceof NotYet)) throw error;
    if (error.afterMs === undefined) return commit(deps, context, judgement, true);
    // This wait can outlast `outage_wait`, and all has just answered, so a later outage counts from its own start.
    const delay = call.delay?.outageAt === undefined ? call.delay : { alerted: call.delay.alerted };
    return waitInLine(deps, { ...call, delay }, error.message, { afterMs: error.afterMs });
  }
}

/** Validates, authorizes and previews a call, and commits the verdict. Undefined when it joined another. */
async function judgeAndCommit(deps: Dependencies, context: Admission): Promise<Progress | undefined> {
  const { call, earlier, disabled } = context;
  const isNew = call.state === 'received';
  if (earlier && !disabled && !isApproved(call))
    return deps.store.transact((tx) => follow(tx, call, earlier));
  const early = isNew ? context.judged : undefined;
  const judgement = early ?? (await judgeCall(deps, context, isNew ? call.request.args : call.args));
  const waiting = await waitForLookup(deps, context, judgement);
  if (waiting) return waiting;
  if ('fault' in judgement) return deps.store.transact((tx) => failPreview(tx, context, judgement));
  return commit(deps, context, judgement, isNew && mayAsk(judgement.decision) && !call.dryRun);
}

export async function admit(deps: Dependencies, context: Admission): Promise<Progress | undefined> {
  return context.call.state === 'received' ? judgeAndCommit(deps, context) : context.call;
}

/** The second check: what was approved is what runs, where it was approved to, and only if policy, facts and switches still allow it. */
export async function checkAgain(deps: Dependencies, context: CallContext): Promise<Progress> {
  return (context.call.state === 'ready' && (await judgeAndCommit(deps, context))) || context.call;
}

/** For a head start. It writes nothing. */
export async function judgeEarly(deps: Dependencies, id: string): Promise<Admission | undefined> {
  const context = await loadCallContext(deps.store, id);
  if (context?.call.state !== 'received' || context.earlier) return undefined;
  const judged = await deps.slots.forStep((slots) =>
    judgeCall({ ...deps, slots }, context, context.call.request.args),
  );
  return { ...context, judged };
}
