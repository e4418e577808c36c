import { isObject, type Json } from '../../policy/values/json.js';
import type { Action } from '../../policy/policy.js';
import type { Outcome } from '../../tools/outcome.js';
import type { Dependencies } from '../dependencies.js';
import { invoke, outageIn, problemOf, requestFor, wholeAnswer } from './invoke.js';
import type { ToolInvocation } from './screen.js';

export type Finding =
  | { outcome: 'succeeded'; answer: Outcome }
  | { outcome: 'failed' }
  /** `outage` is set when the hook could not be asked. */
  | { outcome: 'unknown'; outage?: { cause: string; retryAfterMs?: number } };

function findingIn({ kind }: Action, said: Json): { outcome?: Json; result?: Json } {
  const value = isObject(said) ? said : {};
  const rows = kind === 'sql' && Array.isArray(value.rows) ? value.rows.filter(isObject) : undefined;
  // Rows come in any order, so the first cannot speak for others that disagree.
  if (rows && (value.truncated || rows.some(({ outcome }) => outcome !== rows[0]?.outcome))) return {};
  const nested = rows ? rows[0] : value.structuredContent;
  return isObject(nested) ? nested : value;
}

/** Asks the tool's `reconcile` hook what became of an attempt. Anything but a clear answer leaves that unknown. */
export async function reconcile(deps: Dependencies, invocation: ToolInvocation): Promise<Finding> {
  const { tool } = invocation;
  if (!tool.reconcile) return { outcome: 'unknown' };
  const asked = await invoke(deps, invocation, requestFor(tool, 'reconcile', tool.reconcile));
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
  return { outcome, answer: { kind: 'done', value: result, untrimmed } };
}
