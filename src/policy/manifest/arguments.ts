import { z } from 'zod';
import type { Json, JsonObject } from '../values/json.js';
import { word } from '../values/quantities.js';

const TYPES = ['string', 'integer', 'number', 'boolean', 'array', 'object'] as const;
const FORMATS = [
  'email',
  'uri',
  'uuid',
  'date',
  'time',
  'date-time',
  'duration',
  'hostname',
  'ipv4',
  'ipv6',
] as const;
const size = z.int().min(0).optional();

export const json = z.json() as z.ZodType<Json>;
export const jsonObject = z.record(z.string(), json);

const KEYS_FOR = {
  string: ['pattern', 'format', 'min_length', 'max_length'],
  integer: ['min', 'max'],
  number: ['min', 'max'],
  boolean: [],
  array: ['items', 'min_items', 'max_items', 'unique_items'],
  object: ['properties'],
} as const;

const plain = z.strictObject({
  type: word(TYPES),
  description: z.string().optional(),
  optional: z.boolean().optional(),
  nullable: z.boolean().optional(),
  default: json.optional(),
  enum: z.array(json).min(1).optional(),
  pattern: z.string().optional(),
  format: word(FORMATS).optional(),
  min_length: size,
  max_length: size,
  min: z.number().optional(),
  max: z.number().optional(),
  min_items: size,
  max_items: size,
  unique_items: z.boolean().optional(),
});

export type Field = z.infer<typeof plain> & { items?: Field; properties?: Record<string, Field> };

const field: z.ZodType<Field> = plain
  .extend({ items: z.lazy(() => field).optional(), properties: z.lazy(() => fieldsSchema).optional() })
  .superRefine((value, context) => {
    // JSON Schema ignores a bound that does not fit the type, which would leave the argument unbounded.
    const fits: readonly string[] = KEYS_FOR[value.type];
    for (const key of new Set(Object.values(KEYS_FOR).flat())) {
      if (value[key] === undefined || fits.includes(key)) continue;
      const instead = fits.length > 0 ? `; it takes ${fits.join(', ')}` : '';
      context.addIssue({
        code: 'custom',
        path: [key],
        message: `it does not apply to type ${value.type}${instead}`,
      });
    }
  });

export const fieldsSchema: z.ZodType<Record<string, Field>> = z.record(z.string().min(1), field);

function fieldSchema(from: Field): JsonObject {
  const keywords = {
    ...(from.properties && objectSchema(from.properties)),
    type: from.nullable ? [from.type, 'null'] : from.type,
    description: from.description,
    default: from.default,
    enum: from.enum && from.nullable ? [...new Set([...from.enum, null])] : from.enum,
    pattern: from.pattern,
    format: from.format,
    minLength: from.min_length,
    maxLength: from.max_length,
    minimum: from.min,
    maximum: from.max,
    items: from.items && fieldSchema(from.items),
    minItems: from.min_items,
    maxItems: from.max_items,
    uniqueItems: from.unique_items,
  };
  return Object.fromEntries(
    Object.entries(keywords).filter((entry): entry is [string, NonNullable<Json>] => entry[1] !== undefined),
  );
}

/** The JSON Schema that an `arguments` block stands for. */
export function objectSchema(fields: Record<string, Field>): JsonObject {
  const entries = Object.entries(fields);
  return {
    type: 'object',
    properties: Object.fromEntries(entries.map(([name, from]) => [name, fieldSchema(from)])),
    required: entries
      .filter(([, from]) => !from.optional && from.default === undefined)
      .map(([name]) => name),
    additionalProperties: false,
  };
}
