import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';

const isNested = (value: Json): boolean => typeof value === 'object' && value !== null;

function* pairsOf(key: string, value: Json, inner: boolean): Generator<[string, string]> {
  if (Array.isArray(value)) {
    // Servers that read brackets keep only the last of a repeated key, so inside them a list is numbered.
    const numbered = inner || value.some(isNested);
    for (const [index, item] of value.entries())
      yield* pairsOf(numbered ? `${key.replace(/\[\]$/, '')}[${index}]` : key, item, true);
  } else if (isObject(value)) {
    for (const [name, item] of Object.entries(value)) {
      if (!/^[^[\]]+$/.test(name))
        throw new Error(`a key inside \`${key}\` is empty or holds a square bracket`);
      yield* pairsOf(`${key}[${name}]`, item, true);
    }
  } else yield [key, value === null ? '' : String(value)];
}

/** The key of the first empty list or map among the fields, at any depth. A form or a query would lose it. */
export function emptyKeyIn(fields: JsonObject): string | undefined {
  const holdsEmpty = (value: Json): boolean => {
    if (typeof value !== 'object' || value === null) return false;
    const items = Object.values(value);
    return items.length === 0 || items.some(holdsEmpty);
  };
  return Object.entries(fields).find(([, value]) => holdsEmpty(value))?.[0];
}

/**
 * A form or a query. Unlike `URLSearchParams`, it throws on half a surrogate pair and does not change it.
 *
 * @example encodeForm({ tag: ['a', 'b'], meta: { by: 'u1' } }) // 'tag=a&tag=b&meta%5Bby%5D=u1'
 */
export function encodeForm(fields: JsonObject): string {
  return Object.entries(fields)
    .flatMap(([key, value]) => [...pairsOf(key, value, false)])
    .map((pair) => pair.map(encodeURIComponent).join('='))
    .join('&');
}
