import type { CallRow } from '../store/calls.js';
import type { Case } from '../store/case.js';
import { assess } from './assess.js';
import type { Dependencies } from './dependencies.js';
import { ask, confirm, deny, failPreview, isPermitted, proceed } from './verdict.js';

/** The second check: what was approved is what runs, and only if policy, facts and switches still allow it. */
export async function checkAgain(deps: Dependencies, found: Case): Promise<CallRow> {
  const { call } = found;
  if (call.state !== 'ready') return call;
  const assessment = await assess(deps, found, call.args);
  return deps.store.transact(async (tx) => {
    if ('fault' in assessment) return failPreview(tx, call, assessment);
    const verdict = await confirm(tx, call, assessment);
    if (!isPermitted(verdict)) return deny(tx, call, verdict);

    const approved = call.answeredAt !== undefined;
    if (approved && verdict.changes.digest !== call.digest) {
      const what = verdict.tool.fingerprint === call.fingerprint ? 'preview' : "tool's definition";
      return ask(tx, call, verdict, `The ${what} changed after the call was approved.`);
    }
    if (!approved && verdict.decision.verdict === 'require_approval') return ask(tx, call, verdict);
    return proceed(tx, found, verdict, 'checked_again');
  });
}
