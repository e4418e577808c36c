import type { ReportedResult } from '../../operations/release/report.js';
import type { ShownResult } from '../../operations/proxy/screen-results.js';
import { ToolgateError } from '../../api/error.js';
import { wrapEvidence } from '../../guards/evidence.js';
import { withoutHiddenText } from '../../policy/context/hidden-text.js';
import { parseExact } from '../../policy/values/exact-json.js';
import { isObject, mapStrings, type Json, type JsonObject } from '../../policy/values/json.js';
import { MAX_RESULT_DEPTH } from '../../policy/values/size-limits.js';
import { isText } from './fields.js';
import { MAX_REPLY_BYTES } from './limits.js';
import { markNumbers, unmarked, writeWire } from './wire-json.js';

export interface ToolResult extends ReportedResult {
  /** Rewrites the result in the request, with `preface` before its first evidence. True when it has any. */
  show(shown: ShownResult, preface?: string): boolean;
}

/** How one type of result holds what a tool returned. */
export interface ResultFormat {
  content(item: JsonObject): Json;
  /** Changes each text where it stands, and adds `notes` after the last. */
  rewrite(item: JsonObject, change: ((text: string) => string) | undefined, notes: string[]): void;
  /** Leaves nothing of the result but `text`. */
  replace(item: JsonObject, text: string): void;
}

export const isToolReference = (part: Json): boolean => isObject(part) && part.type === 'tool_reference';

/** The usual result: a field that holds a text, or a list of texts and attachments. */
export function textFormat(field: string, textType: string): ResultFormat {
  return {
    content: (item) => item[field] ?? null,
    replace: (item, text) => void (item[field] = text),
    rewrite(item, change = (text) => text, notes) {
      const content = item[field] ?? null;
      if (!Array.isArray(content)) return void (item[field] = [change(textIn(content)), ...notes].join('\n'));
      // The provider refuses text beside these.
      if (content.length > 0 && content.every(isToolReference)) return;
      // Attachments cannot be wrapped, so an empty piece of evidence says where they are from.
      const parts = (content.some(isText) ? content : [{ type: textType, text: '' }, ...content]).map(
        (part) => (isText(part) ? { ...part, text: change(part.text) } : part),
      );
      const last = parts.findLast(isText);
      if (last) last.text = [last.text, ...notes].join('\n').replace(/^\n/, '');
      item[field] = parts;
    },
  };
}

const ENCODED = /^(data:[\w/+.-]+;base64,)?[A-Za-z0-9+/]{256}/;
const isEncoded = (text: string): boolean => ENCODED.test(text) && !/\s/.test(text);

function textIn(content: Json): string {
  if (Array.isArray(content))
    return content
      .filter(isText)
      .map(({ text }) => text)
      .join('\n');
  return typeof content === 'string' ? content : content === null ? '' : writeWire(content);
}

const attachmentsIn = (content: Json): Json[] =>
  Array.isArray(content) ? content.filter((part) => !isText(part)) : [];

function valueOf(content: Json): Json {
  const text = textIn(content);
  if (Buffer.byteLength(text) > MAX_REPLY_BYTES)
    throw new ToolgateError(413, 'too_large', 'A tool result is over the limit of 16 MiB.');
  if (attachmentsIn(content).length > 0)
    return mapStrings(unmarked(content), (piece) => (isEncoded(piece) ? '[base64]' : piece));
  const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
  // With a key given twice, the rules would see one value and the model both.
  return parsed.ok && parseExact(markNumbers(text), MAX_RESULT_DEPTH).ok ? parsed.value : text;
}

export function toolResult(item: JsonObject, call: ReportedResult['call'], format: ResultFormat): ToolResult {
  const content = format.content(item);
  const show: ToolResult['show'] = (
    { trust, flags, summary, stripped, source, callId, error, notes = [] },
    preface,
  ) => {
    let wrapped = false;
    const wrap = (text: string): string => {
      const before = preface && !wrapped ? `${preface}\n\n` : '';
      wrapped = true;
      return before + wrapEvidence({ source, callId, trust, flags, text });
    };
    if (stripped) format.rewrite(item, withoutHiddenText, []);
    if (trust === 'blocked') format.replace(item, [JSON.stringify({ error }), ...notes].join('\n'));
    else if (trust === 'dual_llm') format.replace(item, [wrap(summary ?? ''), ...notes].join('\n'));
    else if (trust !== 'safe') format.rewrite(item, wrap, notes);
    else if (notes.length > 0) format.rewrite(item, undefined, notes);
    return wrapped;
  };
  return {
    call,
    // A cache marker moves from turn to turn, and the result is still the same one.
    content:
      attachmentsIn(content).length > 0
        ? unmarked((content as Json[]).map(withoutCacheMarker))
        : textIn(content),
    failed: item.is_error === true || item.status === 'failed',
    value: () => valueOf(content),
    show,
  };
}

/** A result whose call has had a stand-in. It reaches the model where it came, in a user's turn, so it is always wrapped. */
export function lateResult(
  item: JsonObject,
  call: ReportedResult['call'],
  format: ResultFormat,
  say: (text: string) => void,
): ToolResult {
  const result = toolResult(item, call, format);
  const show: ToolResult['show'] = (shown, preface) => {
    const text = { content: textIn(format.content(item)) };
    const trust = shown.trust === 'safe' ? 'untrusted' : shown.trust;
    const wrapped = toolResult(text, call, textFormat('content', 'text')).show({ ...shown, trust }, preface);
    say(`[Toolgate] The result of an earlier call came late. This is its text.\n${text.content}`);
    return wrapped;
  };
  return { ...result, show };
}

function withoutCacheMarker(part: Json): Json {
  return typeof part === 'object' && !Array.isArray(part) ? { ...part, cache_control: null } : part;
}
