import { createHash } from 'node:crypto';
import { withDistinctKeys } from './distinct-keys.js';

export type Json = null | boolean | number | string | Json[] | JsonObject;
export interface JsonObject {
  [key: string]: Json;
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Reads a key without reaching the prototype, so that `constructor` is a name like any other. */
export function own<T>(record: Readonly<Record<string, T>> | undefined, key: string): T | undefined {
  return record !== undefined && Object.hasOwn(record, key) ? record[key] : undefined;
}

/** JSON text with keys in a fixed order: equal values give equal text. */
export function canonicalJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(',')}]`;
  if (!isObject(value)) return JSON.stringify(value) ?? 'null';
  const keys = Object.keys(value).filter((key) => value[key] !== undefined);
  return `{${keys
    .sort()
    .map((key) => `${JSON.stringify(key)}:${canonicalJson(value[key])}`)
    .join(',')}}`;
}

/** SHA-256 of a value's canonical JSON, in hex. */
export function hashOf(value: unknown): string {
  return createHash('sha256').update(canonicalJson(value)).digest('hex');
}

export interface Leaf {
  /** Such as `to[0]` or `address.zip`. */
  path: string;
  value: string | number | boolean | null;
}

/** Every value that is not a list or an object, with its path. */
export function leavesOf(value: Json, path = '', found: Leaf[] = []): Leaf[] {
  if (Array.isArray(value)) value.forEach((item, index) => leavesOf(item, `${path}[${index}]`, found));
  else if (!isObject(value)) found.push({ path, value });
  else for (const [key, item] of Object.entries(value)) leavesOf(item, path ? `${path}.${key}` : key, found);
  return found;
}

/** All that a reader of the value would see, keys included, one piece to a line and with no JSON escapes. */
export function textOf(value: Json): string {
  if (Array.isArray(value)) return value.map(textOf).join('\n');
  if (!isObject(value)) return String(value);
  return Object.entries(value)
    .map(([key, item]) => `${key}\n${textOf(item)}`)
    .join('\n');
}

/** A copy with `change` applied to every string, keys included. Keys that it makes alike all keep their entries. */
export function mapStrings(
  value: Json,
  change: (text: string) => string,
  changeNumber?: (number: number) => Json,
): Json {
  if (typeof value === 'string') return change(value);
  if (typeof value === 'number' && changeNumber) return changeNumber(value);
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, change, changeNumber));
  if (!isObject(value)) return value;
  return withDistinctKeys(
    Object.entries(value).map(([key, item]) => [change(key), mapStrings(item, change, changeNumber)]),
  );
}
