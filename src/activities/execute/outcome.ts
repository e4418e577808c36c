import { redactorFor, masked } from '../../config/known-secrets.js';
import type { Checked, ToolInvocation } from '../../dispatch/checked.js';
import { type Answer, askTool } from '../../dispatch/dispatch.js';
import { MOVES } from '../../policy/call/lifecycle.js';
import { asRetryable, callError } from '../../policy/call/refusals.js';
import { offSchema } from '../../policy/context/classify-result.js';
import { hasEffect, type Action } from '../../policy/policy.js';
import { endingFor, UNREADABLE, withheld } from '../../screening/result.js';
import { getCall, type CallRow } from '../../store/calls/calls.js';
import { conclude, type Ending } from '../../store/calls/end-call.js';
import type { Dependencies } from '../dependencies.js';
import { explainFailure, screen } from '../screen.js';
import { isApproved, keepTrying } from '../wait.js';
import { sealResult } from './undo-input.js';
import { rowsIn } from '../../policy/actions/traits.js';
import { isObject, type Json } from '../../policy/values/json.js';
import { outageIn, problemOf, wholeAnswer } from '../../tools/outcome.js';

type Finding =
  | { outcome: 'succeeded'; answer: Extract<Answer, { kind: 'done' }> }
  | { outcome: 'failed' }
  /** `outage` is set when the hook could not be asked. */
  | { outcome: 'unknown'; outage?: { cause: string; retryAfterMs?: number } };

function findingIn(action: Action, said: Json): { outcome?: Json; result?: Json } {
  const value = isObject(said) ? said : {};
  const rows = rowsIn(action, said)?.rows.filter(isObject);
  // Rows come in any order, so the first cannot speak for others that disagree.
  if (rows && (value.truncated || rows.some(({ outcome }) => outcome !== rows[0]?.outcome))) return {};
  const nested = rows ? rows[0] : value.structuredContent;
  return isObject(nested) ? nested : value;
}

/** Asks the tool's `reconcile` hook what became of an attempt. Anything but a clear answer leaves that unknown. */
export async function reconcile(deps: Dependencies, invocation: ToolInvocation): Promise<Finding> {
  const { tool } = invocation;
  if (!tool.reconcile) return { outcome: 'unknown' };
  const asked = await askTool(deps, invocation, 'reconcile');
  if (asked.kind !== 'done') {
    const away = asked.kind !== 'unreadable' && asked.outage && outageIn(asked);
    return {
      outcome: 'unknown',
      outage: away ? { ...away, cause: `its reconcile hook: ${problemOf(asked)}` } : undefined,
    };
  }
  const { outcome, result = null } = findingIn(tool.reconcile, asked.value);
  if (outcome !== 'succeeded') return { outcome: outcome === 'failed' ? 'failed' : 'unknown' };
  const untrimmed = asked.untrimmed && findingIn(tool.reconcile, wholeAnswer(asked)).result;
  return { outcome, answer: { kind: 'done', value: masked(deps, result), untrimmed } };
}

const KEEP_TRYING_MS = 60_000;
/** How long a result waits for a fact that its rules read, when nobody approved the call. */
const RESULT_FACT_MS = 4200;

/**
 * Repeats a write that records what became of an attempt, on the call as it then stands. Giving up would lose the only
 * knowledge of it, and leave the call in doubt.
 */
export function persistently<T>(
  deps: Dependencies,
  call: CallRow,
  write: (latest: CallRow) => Promise<T>,
): Promise<T> {
  const limitMs = Math.max(KEEP_TRYING_MS, deps.policies.current.tools.get(call.tool)?.outageMs ?? 0);
  return keepTrying(
    deps,
    async (tries) => write(tries === 0 ? call : ((await getCall(deps.store, call.id)) ?? call)),
    () => ({ limitMs }),
  );
}

/** How a dispatch ends its call. */
export async function endingOf(
  deps: Dependencies,
  { call, invocation }: Checked,
  answer: Answer,
): Promise<Ending> {
  const { tool, policy } = invocation;
  if ('code' in answer || (answer.kind === 'unreadable' && !hasEffect(tool))) {
    const { error, fault, labels } = await explainFailure(deps, invocation, answer);
    if (answer.kind !== 'unknown' || !hasEffect(tool)) {
      const told = 'code' in answer && answer.outage ? asRetryable(error, answer.retryAfterMs) : error;
      return { state: 'failed', changes: { error: told, fault }, labels };
    }
    const details = { ...error.details, cause: answer.code };
    const doubt = callError(
      'in_doubt',
      `${error.message} It is not known whether the call took effect.`,
      details,
    );
    return { state: 'in_doubt', changes: { error: doubt, fault }, labels };
  }

  const factLimitMs = Math.min(tool.outageMs, isApproved(call) ? 5 * 60_000 : RESULT_FACT_MS);
  const mismatch = answer.kind === 'done' && offSchema(tool, answer.value);
  const screening =
    answer.kind === 'unreadable'
      ? withheld(null, UNREADABLE, answer.reason)
      : mismatch
        ? withheld(answer.value, 'output_schema', mismatch)
        : await screen(deps, invocation, answer.value, 'result', factLimitMs);
  const ending = endingFor(call, screening, redactorFor(deps, policy));
  const undoResult =
    call.undo && answer.untrimmed !== undefined ? sealResult(deps, call.id, answer.untrimmed) : undefined;
  return { ...ending, changes: { ...ending.changes, undoResult } };
}

/** Commits an ending. The labels are in the same transaction, so they are stored before anyone can see the result. */
export function recordOutcome(
  deps: Dependencies,
  context: Checked['subject'],
  ending: Ending,
): Promise<CallRow> {
  const { store, policies } = deps;
  return persistently(deps, context.call, async (call) => {
    // Once something else has moved the call, only two kinds of news are worth anything: that the effect did happen, and
    // that the last attempt, which was given up for lost, had none.
    const overtaken = call.revision !== context.call.revision;
    const wanted =
      ending.state === 'succeeded'
        ? call.state !== 'succeeded' && MOVES[call.state].includes('succeeded')
        : ending.state === 'failed' && call.state === 'in_doubt' && call.attempt === context.call.attempt;
    if (overtaken && !wanted) return call;
    const late = overtaken ? { ...ending, data: { ...ending.data, late: true } } : ending;
    return store.transact((tx) => conclude(tx, policies.current, { ...context, call }, late));
  });
}
