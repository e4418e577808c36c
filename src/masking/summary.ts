import { isSecretName, redact } from '../guards/redact.js';
import { withDistinctKeys } from '../policy/values/distinct-keys.js';
import { parseExact } from '../policy/values/exact-json.js';
import { isObject, type Json } from '../policy/values/json.js';
import { MAX_ARGUMENT_BYTES, MAX_ARGUMENT_DEPTH } from '../policy/values/size-limits.js';
import type { Masked } from './redactor.js';

const STRING_LENGTH = 200;
const ITEMS = 20;
/** A key in quotes, as JSON or Python writes it, escaped or not. */
const QUOTED_KEY = /["']([\w .-]{1,64})\\*["']\s{0,8}:/g;
/** A key with no quotes, as in a form, YAML, JavaScript or a call's keywords; or the name of an XML element. */
const BARE_KEY = /(?<![\w-])[\w-]{1,64} {0,8}[:=](?!=) {0,8}|(?<=<|name=")[\w-]{1,64}"?>/g;
const BARE_VALUE = /^(?:"[^"]*"?|'[^']*'?|[^\s&,;<()[\]{}]+)/;

/** What JSON text stands for. Models often send an object as text, and its keys must be read to be masked. */
function structureOf(text: string): Json | undefined {
  if (text.length > MAX_ARGUMENT_BYTES || !/^\s*"?\s*[[{]/.test(text)) return undefined;
  const parsed = parseExact(text, MAX_ARGUMENT_DEPTH, 'output');
  return parsed.ok ? parsed.value : undefined;
}

/** In text that only looks like JSON nobody can say where a value ends, so all that follows a secret's name goes. */
function upToSecret(text: string): string {
  const key = [...text.matchAll(QUOTED_KEY)].find(([, name = '']) => isSecretName(name));
  return key ? `${text.slice(0, key.index + key[0].length)}[secret]…` : text;
}

/** Prose has such keys too, so only the one value goes. */
function withoutBareSecrets(text: string): string {
  let [masked, done] = ['', 0];
  for (const { 0: key, index } of text.matchAll(BARE_KEY)) {
    const start = index + key.length;
    const value = index >= done && isSecretName(key) && BARE_VALUE.exec(text.slice(start))?.[0];
    if (!value) continue;
    masked += `${text.slice(done, start)}[secret]`;
    done = start + value.length;
  }
  return masked + text.slice(done);
}

/** A small copy of a value with personal data and secrets masked, for the audit log and Temporal's history. */
export function summaryOf(value: Json, room = 2000): Masked<Json> {
  let left = room;
  const text = (from: string): string => {
    // Masked before it is cut, so that the cut cannot hide a card number from the mask.
    const masked = withoutBareSecrets(upToSecret(redact(from.slice(0, STRING_LENGTH * 4))));
    const kept = masked.length > STRING_LENGTH ? `${masked.slice(0, STRING_LENGTH).toWellFormed()}…` : masked;
    left -= kept.length;
    return kept;
  };
  const shorten = (item: Json): Json => {
    if ((left -= 4) < 0) return '…';
    if (typeof item === 'string') {
      const structure = structureOf(item);
      return structure === undefined ? text(item) : JSON.stringify(shorten(structure));
    }
    if (typeof item === 'number' && Math.abs(item) >= 1e12)
      return redact(String(item)) === String(item) ? item : text(String(item));
    if (Array.isArray(item))
      return [
        ...item.slice(0, ITEMS).map(shorten),
        ...(item.length > ITEMS ? [`… ${item.length} in all`] : []),
      ];
    if (!isObject(item)) return item;
    const entries: [string, Json][] = [];
    for (const [key, inner] of Object.entries(item)) {
      if (left < 0) return withDistinctKeys([...entries, ['…', '…']]);
      if (inner !== undefined) entries.push([text(key), isSecretName(key) ? '[secret]' : shorten(inner)]);
    }
    return withDistinctKeys(entries);
  };
  const structure = typeof value === 'string' ? structureOf(value) : undefined;
  return shorten(isObject(structure) ? structure : value) as Masked<Json>;
}
