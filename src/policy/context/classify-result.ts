import { test } from '../cel/expression.js';
import { scopeFor, viewsOf, type Label, type Labels, type ScopeInput, type View } from './scope.js';
import { traitsOf } from '../actions/traits.js';
import { explainMismatches } from '../arguments/json-schema.js';
import { isObject, type Json } from '../values/json.js';
import type { ResultAction } from '../manifest/tool.js';
import type { Tool } from '../policy.js';

export interface ResultVerdict {
  /** Every action that applies. `blocked` outranks `dual_llm`, which outranks the labels. */
  actions: Set<ResultAction>;
  rule: string;
  stripHidden?: boolean;
  /** Why a rule could not be evaluated, in which case the result is blocked. */
  problem?: string;
}

/** Applies a tool's result policy to something that the tool said. The session's labels never skip a rule. */
export function classifyResult(tool: Tool, result: Json, input: ScopeInput, labels: Labels): ResultVerdict {
  const classify = (view: View): ResultVerdict => {
    const scope = scopeFor({ ...input, values: { ...input.values, result } }, tool, view);
    for (const { id, agents, test: when, action, stripHidden } of tool.resultPolicy) {
      if (agents && !agents.includes(view.agent)) continue;
      const matched = when ? test(when, scope) : true;
      if (typeof matched === 'object')
        return { actions: new Set(['blocked']), rule: id, problem: matched.problem };
      if (matched) return { actions: new Set(action), rule: id, stripHidden };
    }
    return { actions: new Set(['blocked']), rule: 'result_policy' };
  };
  return viewsOf(input.caller, labels, tool.reads.result)
    .map(classify)
    .reduce((first, next) => ({
      ...first,
      actions: new Set([...first.actions, ...next.actions]),
      stripHidden: Boolean(first.stripHidden) || next.stripHidden,
    }));
}

/** How a result misses its tool's output schema, if it does. An MCP tool's describes the structured part, unless a client ran it. */
export function offSchema(tool: Tool, value: Json, byClient = false): string | undefined {
  const wrapped = !byClient && (tool.origin === 'mcp' || traitsOf(tool.run).answer === 'content');
  const mismatches =
    tool.checkResult?.(wrapped && isObject(value) ? (value.structuredContent ?? null) : value) ?? [];
  return mismatches.length > 0 ? explainMismatches(mismatches) : undefined;
}

/** How far a result is trusted and which labels it brings, by its rules' actions and whether a scan flagged it. */
export function trustOf(
  actions: Set<ResultAction>,
  flagged: boolean,
): { trust: ResultAction; labels: Label[] } {
  const sensitive: Label[] = actions.has('sensitive') ? ['sensitive'] : [];
  if (actions.has('blocked')) return { trust: 'blocked', labels: [] };
  if (actions.has('dual_llm')) return { trust: 'dual_llm', labels: sensitive };
  const labels: Label[] = actions.has('untrusted') || flagged ? ['untrusted', ...sensitive] : sensitive;
  return { trust: labels[0] ?? 'safe', labels };
}
