import type { Json, JsonObject } from '../../policy/values/json.js';
import { listIn, mapIn } from './document.js';

const KEYS = new Map(
  Object.entries({
    enum: 'enum',
    pattern: 'pattern',
    format: 'format',
    minLength: 'min_length',
    maxLength: 'max_length',
    minimum: 'min',
    maximum: 'max',
    minItems: 'min_items',
    maxItems: 'max_items',
    uniqueItems: 'unique_items',
  }),
);

function fieldOf(schema: JsonObject, optional: boolean): JsonObject | undefined {
  const { type, description, items, properties, required, additionalProperties, ...rest } = schema;
  const all = [type ?? []].flat();
  const [only, ...others] = all.filter((one) => one !== 'null');
  if (only === undefined || others.length > 0 || Object.keys(rest).some((key) => !KEYS.has(key)))
    return undefined;
  // With `properties`, the short form takes no other field.
  if (properties ? additionalProperties : required || (additionalProperties ?? true) !== true)
    return undefined;
  const inner = {
    items: items && fieldOf(mapIn(items), false),
    properties: properties && argumentsOf(schema),
  };
  if ((items && !inner.items) || (properties && (only !== 'object' || !inner.properties))) return undefined;
  const entries: [string, Json | undefined][] = [
    ['type', only],
    ['optional', optional || undefined],
    ['nullable', all.includes('null') || undefined],
    ...Object.entries(rest).map(([key, value]): [string, Json] => [KEYS.get(key) ?? key, value]),
    ['description', description],
    ...Object.entries(inner),
  ];
  return Object.fromEntries(entries.filter((entry): entry is [string, Json] => entry[1] !== undefined));
}

/** An object's schema as the `arguments` of a tool, unless it says something that they cannot. */
export function argumentsOf({ properties, required }: JsonObject): JsonObject | undefined {
  const fields: [string, Json][] = [];
  for (const [name, schema] of Object.entries(mapIn(properties))) {
    const field = name === '' ? undefined : fieldOf(mapIn(schema), !listIn(required).includes(name));
    if (!field) return undefined;
    fields.push([name, field]);
  }
  return listIn(required).every((name) => fields.some(([known]) => known === name))
    ? Object.fromEntries(fields)
    : undefined;
}
