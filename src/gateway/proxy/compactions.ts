import type { JsonObject } from '../../policy/values/json.js';
import { stringIn } from './wire-json.js';

/** What the provider wrote in the place of earlier turns, if this item or block holds that. */
export function compactionIn({ type, content, encrypted_content: sealed }: JsonObject): string[] {
  const text =
    /^(context_)?compaction(_delta)?$/.test(stringIn(type)) && (stringIn(content) || stringIn(sealed));
  return text ? [text] : [];
}
