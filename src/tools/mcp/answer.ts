import { scopeOf, test, type Scope } from '../../policy/cel/expression.js';
import { parseExact } from '../../policy/values/exact-json.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import type { McpAction } from '../../policy/actions/mcp.js';
import { MAX_RESULT_DEPTH } from '../../policy/values/size-limits.js';
import type { Invocation } from '../invocation.js';
import type { Outcome } from '../outcome.js';

function textIn(content: Json): string {
  const blocks = Array.isArray(content) ? content.filter(isObject) : [];
  return blocks.flatMap(({ text }) => (typeof text === 'string' ? text : [])).join('\n');
}

/** The data in an answer: its structured part, or else its text, read as JSON if it is JSON. */
function bodyOf(structured: Json | undefined, text: string): Json {
  if (structured !== undefined) return structured;
  const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
  return parsed.ok ? parsed.value : text || null;
}

function scopeWith(answer: JsonObject, call: Scope): Scope {
  const own = scopeOf([answer]);
  return { ...call, lookup: (name) => (Object.hasOwn(answer, name) ? own : call).lookup(name) };
}

/** What a tool's result says of its call, in the light of the action's `unknown_when` and `failed_when`. */
export function outcomeOf(
  { content = [], structuredContent, isError }: JsonObject,
  { failedWhen, unknownWhen }: McpAction,
  { scope: call, purpose }: Invocation,
): Outcome {
  const text = textIn(content);
  const conditions = [
    ['unknown', unknownWhen],
    ['failed', isError ? undefined : failedWhen],
  ] as const;
  const said = text || (structuredContent === undefined ? undefined : JSON.stringify(structuredContent));
  const fault = { code: 'tool_error', said } as const;
  let scope: Scope | undefined;
  for (const [kind, condition] of conditions) {
    if (!condition) continue;
    const result = { content, structuredContent: structuredContent ?? null, isError: Boolean(isError) };
    scope ??= scopeWith({ result, text, body: bodyOf(structuredContent, text) }, call);
    const holds = test(condition, scope);
    if (holds === true)
      return { kind, ...fault, detail: `its ${kind}_when holds: ${said ?? 'it said nothing'}` };
    if (holds !== false)
      return {
        kind: 'unknown',
        ...fault,
        detail: `its ${kind}_when cannot be evaluated (${holds.problem}): ${said ?? 'it said nothing'}`,
      };
  }
  if (isError) return { kind: 'failed', ...fault, detail: said ?? 'it failed and gave no reason' };
  if (purpose === 'fact') return { kind: 'done', value: bodyOf(structuredContent, text) };
  return { kind: 'done', value: { content, ...(structuredContent !== undefined && { structuredContent }) } };
}
