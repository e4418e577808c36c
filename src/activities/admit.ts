import { callError } from '../policy/refusals.js';
import { lockCall, type CallRow } from '../store/calls.js';
import { lockAsking, type Case, type Precedent } from '../store/case.js';
import { endCall, joinCall } from '../store/ledger.js';
import type { Tx } from '../store/store.js';
import { assess, mayAsk } from './assess.js';
import type { Dependencies } from './dependencies.js';
import { read, type Progress } from './execute.js';
import { ask, confirm, deny, failPreview, isPermitted, proceed } from './verdict.js';

/** Nobody is asked the same thing twice: a rejected call stays rejected, and a retry of an open one joins it. */
async function follow(tx: Tx, call: CallRow, { id, rejected }: Precedent): Promise<CallRow | undefined> {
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
export async function admit(deps: Dependencies, found: Case): Promise<CallRow | undefined> {
  const { store } = deps;
  const { call, precedent } = found;
  if (call.state !== 'received') return call;
  if (precedent && !found.disabled) return store.transact((tx) => follow(tx, call, precedent));

  const assessment = await assess(deps, found, call.request.args);
  return store.transact(async (tx) => {
    if ('fault' in assessment) return failPreview(tx, call, assessment);
    const asking = mayAsk(assessment.decision) && !call.dryRun ? await lockAsking(tx, call) : undefined;
    if (asking?.precedent) return follow(tx, call, asking.precedent);

    const verdict = await confirm(tx, call, assessment, asking?.pending);
    if (!isPermitted(verdict)) return deny(tx, call, verdict);
    const needsPerson =
      verdict.decision.verdict === 'require_approval' && !call.dryRun && !verdict.tool.shadow;
    return needsPerson ? ask(tx, call, verdict) : proceed(tx, found, verdict, 'allowed');
  });
}

export async function admitAndRead(deps: Dependencies, found: Case): Promise<Progress | undefined> {
  const call = await admit(deps, found);
  // A repeat of this step may find a call that people have since approved, and its second check comes first.
  return call?.checkedAt ? read(deps, { ...found, call }) : call;
}
