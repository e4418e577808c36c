import { celList, celMap, isCelList, isCelMap, isCelUint, type CelInput, type CelValue } from '@bufbuild/cel';
import { isObject, type Json } from '../values/json.js';

/** Whole numbers are CEL ints, however they were written, so that they can index lists and cut strings. */
export function celNumber(value: number): bigint | number {
  return Number.isSafeInteger(value) ? BigInt(value) : value;
}

/** Objects become Maps here because the library would take a `$typeName` or `constructor` key as its own. */
export function toCel(value: Json): CelInput {
  if (typeof value === 'number') return celNumber(value);
  if (Array.isArray(value)) return celList(value.map(toCel));
  if (!isObject(value)) return value;
  const entries = new Map<string, CelInput>();
  for (const [key, item] of Object.entries(value)) if (item !== undefined) entries.set(key, toCel(item));
  return celMap(entries);
}

export function fromCel(value: CelValue): Json {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
  if (isCelUint(value)) return fromCel(value.value);
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  if (typeof value === 'number' && Number.isFinite(value)) return value;
  if (isCelList(value)) return Array.from(value, fromCel);
  if (isCelMap(value)) {
    return Object.fromEntries(
      Array.from(value, ([key, item]) => [String(isCelUint(key) ? key.value : key), fromCel(item)]),
    );
  }
  throw new Error('the value has no JSON form; wrap it in string()');
}
