import type { ToolInvocation } from '../../dispatch/checked.js';
import { askTool, type Answer } from '../../dispatch/dispatch.js';
import { rowsIn } from '../../policy/actions/traits.js';
import type { Action } from '../../policy/policy.js';
import { isObject, type Json } from '../../policy/values/json.js';
import { outageIn, problemOf, wholeAnswer } from '../../tools/outcome.js';
import { masked } from '../../config/known-secrets.js';
import type { Dependencies } from '../dependencies.js';

export type Finding =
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
