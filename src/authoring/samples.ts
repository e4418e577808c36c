import RandExp from 'randexp';
import { isObject, own, type Json, type JsonObject } from '../policy/values/json.js';
import { typeOf } from './argument-kinds.js';

const FORMATS: Record<string, string> = {
  email: 'someone@outside.example',
  uri: 'https://outside.example/',
  uuid: '00000000-0000-4000-8000-000000000000',
  date: '2030-01-31',
  time: '09:00:00Z',
  'date-time': '2030-01-31T09:00:00Z',
  duration: 'P1D',
  hostname: 'outside.example',
  ipv4: '192.0.2.1',
  ipv6: '2001:db8::1',
};
const LONGEST = 1000;

const numberOr = (value: Json | undefined, fallback: number): number =>
  typeof value === 'number' ? value : fallback;

function sampleText({ format, pattern, minLength, maxLength }: JsonObject): string {
  const formatted = typeof format === 'string' ? own(FORMATS, format) : undefined;
  if (formatted) return formatted;
  const plain = 'sample'
    .padEnd(Math.min(numberOr(minLength, 0), LONGEST), 'x')
    .slice(0, numberOr(maxLength, LONGEST));
  if (typeof pattern !== 'string') return plain;
  try {
    // Always the first choice, so that the same manifest gives the same scenarios.
    return Object.assign(new RandExp(pattern), { randInt: (from: number) => from }).gen();
  } catch {
    return plain;
  }
}

/** A small value that fits a JSON Schema, if the schema is a simple one. The caller checks that it does. */
export function sampleOf(schema: Json | undefined, depth = 0): Json {
  if (!isObject(schema) || depth > 8) return 'sample';
  const first = (list: Json | undefined): Json | undefined => (Array.isArray(list) ? list[0] : undefined);
  const stated = schema.const ?? first(schema.examples) ?? schema.default ?? first(schema.enum);
  if (stated !== undefined) return stated;
  const branch = first(schema.anyOf ?? schema.oneOf);
  if (branch) return sampleOf(branch, depth + 1);

  switch (typeOf(schema) ?? (schema.properties && 'object')) {
    case 'integer':
    case 'number':
      return Math.min(
        Math.max(1, numberOr(schema.minimum, 1), numberOr(schema.exclusiveMinimum, 0) + 1),
        numberOr(schema.maximum, Infinity),
      );
    case 'boolean':
      return false;
    case 'array':
      return Array.from({ length: Math.min(numberOr(schema.minItems, 1) || 1, 10) }, () =>
        sampleOf(schema.items, depth + 1),
      );
    case 'object': {
      const required = Array.isArray(schema.required) ? schema.required : [];
      const fields = Object.entries(isObject(schema.properties) ? schema.properties : {});
      return Object.fromEntries(
        fields
          .filter(([name]) => required.includes(name))
          .map(([name, field]) => [name, sampleOf(field, depth + 1)]),
      );
    }
    default:
      return sampleText(schema);
  }
}
