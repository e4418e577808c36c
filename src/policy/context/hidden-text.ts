import { mapStrings, textOf, type Json } from '../values/json.js';
import { withoutHiddenMarkup } from './hidden-markup.js';
import { withoutMedia } from './media.js';

const UNSEEN = /\p{Default_Ignorable_Code_Point}+/gu;
/** Emoji, Persian and the Indic scripts need one of these between two of their own characters. */
const JOINER = /^(?:\ufe0f?\u200d|\u200c|\ufe0e|\ufe0f)$/;
const MARKDOWN_COMMENT = /^ {0,3}\[[^\]\n]{0,200}\]: {0,4}(?:#|<>) .*$/gm;
const JSON_STRING = /"[^"\\]*(?:\\.[^"\\]*)*"/g;

function withoutUnseen(text: string): string {
  return text.replace(UNSEEN, (run, at: number) => {
    const inScript = text.charCodeAt(at - 1) > 0x7f || text.charCodeAt(at + run.length) > 0x7f;
    return inScript && JOINER.test(run) ? run : '';
  });
}

function isJson(text: string): boolean {
  if (!/^\s*[[{"]/.test(text)) return false;
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Text without what a person who looked at it would not see. Tools often return JSON as text, and that stays JSON. */
export function withoutHiddenText(text: string): string {
  if (!isJson(text)) return withoutHiddenMarkup(withoutUnseen(text)).replace(MARKDOWN_COMMENT, '');
  return text.replace(JSON_STRING, (literal) => {
    const whole = JSON.parse(literal) as string;
    const visible = withoutHiddenText(whole);
    return visible === whole ? literal : JSON.stringify(visible);
  });
}

/** A value without its hidden text, or undefined when it has none. */
export function visiblePart(value: Json): Json | undefined {
  let changed = false;
  const visible = mapStrings(value, (text) => {
    const left = withoutHiddenText(text);
    changed ||= left !== text;
    return left;
  });
  return changed ? visible : undefined;
}

/** What the injection scan reads. Hidden text still says who wrote the rest, and taking it out can join a split phrase. */
export function scannedText(value: Json, visible?: Json): string {
  return [value, ...(visible === undefined ? [] : [visible])]
    .map((one) => textOf(withoutMedia(one)))
    .join('\n');
}
