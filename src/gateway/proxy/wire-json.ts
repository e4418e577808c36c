import { randomUUID } from 'node:crypto';
import { createScanner } from 'jsonc-parser';
import { exactNumber } from '../../policy/values/exact-json.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { MAX_DEPTH } from './limits.js';

// A number that a double would change travels as a string with this mark, which never leaves the process.
const MARK = `number-${randomUUID()}:`;
const MARKED = new RegExp(`"${MARK}([^"]+)"`, 'g');
const MAY_BE_INEXACT = /(?:^|[:,[])\s*-?(?:[\d.]{16}|[\d.]{1,15}[eE])/;

/** `text`, which must be valid JSON, with each such number marked. */
export function markNumbers(text: string): string {
  if (!MAY_BE_INEXACT.test(text)) return text;
  const scanner = createScanner(text, true);
  let [marked, copied] = ['', 0];
  for (scanner.scan(); scanner.getTokenOffset() < text.length; scanner.scan()) {
    const start = scanner.getTokenOffset();
    if (!/[-\d]/.test(text.charAt(start))) continue;
    const digits = text.slice(start, scanner.getPosition());
    if (exactNumber(digits) !== undefined) continue;
    marked += `${text.slice(copied, start)}"${MARK}${digits}"`;
    copied = scanner.getPosition();
  }
  return marked + text.slice(copied);
}

function fits(value: Json, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return true;
  return depth > 0 && Object.values(value).every((item) => fits(item, depth - 1));
}

/** A JSON object that `writeWire` gives back with every number as it was. Undefined for anything else. */
export function readWire(text: string): JsonObject | undefined {
  try {
    const value = JSON.parse(text) as Json;
    if (!isObject(value) || !fits(value, MAX_DEPTH)) return undefined;
    const marked = markNumbers(text);
    return marked === text ? value : (JSON.parse(marked) as JsonObject);
  } catch {
    return undefined;
  }
}

export function writeWire(value: Json): string {
  const text = JSON.stringify(value);
  return text.includes(MARK) ? text.replace(MARKED, '$1') : text;
}

/** For a value that is kept or compared: its marked numbers become the nearest doubles. */
export function unmarked<T extends Json>(value: T): T {
  return typeof value === 'string' && !value.startsWith(MARK) ? value : (JSON.parse(writeWire(value)) as T);
}

export const stringIn = (value: Json | undefined): string => (typeof value === 'string' ? value : '');
export const objectIn = (value: Json | undefined): JsonObject => (isObject(value) ? value : {});
export const numberIn = (value: Json | undefined): number =>
  typeof value === 'number' && value > 0 ? value : 0;

/** Some servers send a field that they do not use with every value in it empty. */
export const isBlank = (value: Json | undefined): boolean =>
  !value || (typeof value === 'object' && Object.values(value).every(isBlank));

export function without(object: JsonObject, ...keys: string[]): JsonObject {
  return Object.fromEntries(Object.entries(object).filter(([key]) => !keys.includes(key)));
}
