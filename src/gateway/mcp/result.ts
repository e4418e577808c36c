import type { CallToolResult, ContentBlock } from '@modelcontextprotocol/server';
import { viewOf } from '../../operations/calls/view.js';
import { wrapEvidence } from '../../guards/evidence.js';
import { isFinished, textForModel, type Call } from '../../policy/call/call.js';
import { canonicalJson, isObject, type Json } from '../../policy/values/json.js';
import { isToolResult } from '../../policy/context/media.js';
import type { Tool } from '../../policy/policy.js';
import type { Answer } from './collect.js';
import { promisedSchema, type Structured } from './listing.js';

const REPEATED = 'This is the outcome of the same call that you made earlier. It was not made again.';
const OTHER_PARTS = 'The parts of this result that are not plain text come from this source.';

const text = (words: string): ContentBlock => ({ type: 'text', text: words });

function pending({ id, status, connect, warnings = [] }: Call): string {
  const state =
    status === 'pending_approval'
      ? 'is waiting for a person to approve it, and has not run yet. Tell the user'
      : connect
        ? 'goes on once the account is connected'
        : 'is still running';
  return [
    JSON.stringify({ status, call: id }),
    ...(connect ? warnings : []),
    `This call ${state}. To collect its result, call the same tool again with exactly the same arguments.`,
    'That will not make it happen twice. Do not try another way to do the same thing.',
  ].join('\n');
}

/** An upstream's result as it came, and any other tool's value as text. */
function partsOf(value: Json, { trust }: Call, tool: Tool | undefined): CallToolResult {
  if (tool?.run?.kind === 'mcp' && isToolResult(value)) {
    const { content, structuredContent } = value as CallToolResult;
    return { content, ...(structuredContent !== undefined && { structuredContent }) };
  }
  const structured = tool && trust !== 'dual_llm' && promisedSchema(tool) && isObject(value);
  return {
    content: [text(typeof value === 'string' ? value : JSON.stringify(value))],
    ...(structured && { structuredContent: value }),
  };
}

function spelt(words: string): string {
  try {
    return canonicalJson(JSON.parse(words));
  } catch {
    return JSON.stringify(words);
  }
}

/** The structured part becomes a text, unless one already says the same, whole or as the value of its only key. */
function asTextOnly({ content, structuredContent }: CallToolResult): CallToolResult {
  if (structuredContent === undefined) return { content };
  const values = isObject(structuredContent) ? Object.values(structuredContent) : [];
  const forms = [structuredContent, ...(values.length === 1 ? values : [])].map(canonicalJson);
  const said = content.some(
    (block) =>
      block.type === 'text' &&
      [JSON.stringify(block.text), spelt(block.text)].some((form) => forms.includes(form)),
  );
  return { content: said ? content : [...content, text(JSON.stringify(structuredContent))] };
}

function asEvidence(
  result: CallToolResult,
  { id, tool, trust = 'untrusted' }: Call,
  flags: string[],
): CallToolResult {
  const wrap = (words: string): string =>
    wrapEvidence({ source: tool, callId: id, trust, flags, text: words });
  const content = result.content.map((block) =>
    block.type === 'text' ? { ...block, text: wrap(block.text) } : block,
  );
  if (!content.some(({ type }) => type === 'text')) content.push(text(wrap(OTHER_PARTS)));
  return { ...result, content };
}

/** Built from the session's view of the call alone, so what policy withholds is in no part of it. */
export function resultOf(
  { call: row, repeated }: Answer,
  tool: Tool | undefined,
  structured: Structured,
): CallToolResult {
  const call = viewOf(row, 'session');
  const { id, status, trust, error, result: value, warnings = [] } = call;
  const _meta = { 'toolgate/call': { id, status, trust, code: error?.code, connect: call.connect } };
  const notes = repeated && isFinished(status) ? [text(REPEATED)] : [];
  if (status !== 'succeeded' || value === undefined) {
    const words = isFinished(status) ? textForModel({ ...call, evidence: undefined }) : pending(call);
    return { content: [text(words), ...notes], isError: true, _meta };
  }
  const parts = partsOf(value, call, tool);
  const result =
    trust === 'safe'
      ? parts
      : asEvidence(structured === 'safe' ? asTextOnly(parts) : parts, call, row.result?.flags ?? []);
  return { ...result, content: [...result.content, ...warnings.map(text), ...notes], _meta };
}
