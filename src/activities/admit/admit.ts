import { callError } from '../../policy/call/refusals.js';
import { lockCall, type CallRow } from '../../store/calls/calls.js';
import { lockAsking, type CallContext, type EarlierCall } from '../../store/calls/context.js';
import { endCall, joinCall } from '../../store/calls/end-call.js';
import type { Tx } from '../../store/store.js';
import type { Admission } from './head-start.js';
import { judgeCall, mayAsk, waitForLookup } from './judge-call.js';
import type { Dependencies } from '../dependencies.js';
import type { Progress } from '../delay.js';
import { coverByRemembered } from '../approve/remember.js';
import { read } from '../execute/read.js';
import { ask, decideUnderLock, deny, failPreview, isPermitted, proceed } from './verdict.js';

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

/** Validates, authorizes and previews a new call, and commits the verdict. Undefined when it joined another. */
export async function admit(deps: Dependencies, context: Admission): Promise<Progress | undefined> {
  const { store } = deps;
  const { call, earlier } = context;
  if (call.state !== 'received') return call;
  if (earlier && !context.disabled) return store.transact((tx) => follow(tx, call, earlier));

  const judgement = context.judged ?? (await judgeCall(deps, context, call.request.args));
  const waiting = await waitForLookup(deps, context, judgement);
  if (waiting) return waiting;
  return store.transact(async (tx) => {
    if ('fault' in judgement) return failPreview(tx, call, judgement);
    const asking = mayAsk(judgement.decision) && !call.dryRun ? await lockAsking(tx, call) : undefined;
    if (asking?.earlier) return follow(tx, call, asking.earlier);

    const verdict = await decideUnderLock(tx, call, judgement, asking?.pending);
    if (!isPermitted(verdict)) return deny(tx, call, verdict);
    const needsPerson =
      verdict.decision.verdict === 'require_approval' && !call.dryRun && !verdict.tool.shadow;
    const settled = needsPerson ? await coverByRemembered(tx, call, verdict) : verdict;
    return settled ? proceed(tx, context, settled, 'allowed') : ask(tx, call, verdict);
  });
}

export async function admitAndRead(deps: Dependencies, context: CallContext): Promise<Progress | undefined> {
  const call = await admit(deps, context);
  // A repeat of this step may find a call that people have since approved, and its second check comes first.
  return call?.checkedAt && call.afterMs === undefined ? read(deps, { ...context, call }) : call;
}
