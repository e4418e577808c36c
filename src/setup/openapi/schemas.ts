import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { listIn, mapIn, textIn, type OpenApi } from './document.js';
import { brief } from './names.js';

const TYPES = ['string', 'integer', 'number', 'boolean', 'array', 'object', 'null'];
const FORMATS = ['email', 'uri', 'uuid', 'date', 'date-time', 'hostname', 'ipv4', 'ipv6'];
const BOUNDS: Record<string, string[]> = {
  string: ['minLength', 'maxLength'],
  integer: ['minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'multipleOf'],
  number: ['minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'multipleOf'],
  array: ['minItems', 'maxItems'],
  object: ['minProperties', 'maxProperties'],
};
const MAX_NESTING = 100;

/** Thrown as soon as a tool's schemas outgrow what they were allowed, so that no walk is exponential. */
export class TooLarge extends Error {}

/** What one tool's schemas may still use, and whether anything has been cut from them. */
export interface Allowance {
  bytes: number;
  cut: boolean;
}

const isExact = (value: Json | undefined): boolean =>
  typeof value !== 'object' &&
  value !== undefined &&
  (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER);

export const branchesOf = (schema: JsonObject): Json[] => listIn(schema.oneOf ?? schema.anyOf);

export function typesOf(schema: JsonObject): string[] {
  const stated = [schema.type].flat().filter((type): type is string => TYPES.includes(textIn(type)));
  if (stated.length > 0) return stated;
  return schema.properties ? ['object'] : schema.items ? ['array'] : [];
}

function patternOf(pattern: Json | undefined): string | undefined {
  try {
    // Java's and Ruby's `\A`, `\z` and `\p{Alpha}` would be read as plain letters, and refuse every value.
    if (typeof pattern !== 'string' || /\\[AZzhQ]|\[\[:/.test(pattern)) return undefined;
    new RegExp(pattern, /\\[pP]\{|\\u\{/.test(pattern) ? 'u' : '');
    return pattern;
  } catch {
    return undefined;
  }
}

/** The keywords that say something of the value itself, as JSON Schema 2020-12 has them. */
function ownKeywords(from: JsonObject, types: string[]): JsonObject {
  const schema: JsonObject = {};
  for (const key of types.flatMap((type) => BOUNDS[type] ?? []))
    if (typeof from[key] === 'number' && isExact(from[key])) schema[key] = from[key];
  for (const [bound, exclusive] of [
    ['minimum', 'exclusiveMinimum'],
    ['maximum', 'exclusiveMaximum'],
  ] as const) {
    if (from[exclusive] !== true || schema[bound] === undefined) continue;
    schema[exclusive] = schema[bound];
    delete schema[bound];
  }
  if (types.includes('array') && from.uniqueItems === true) schema.uniqueItems = true;
  const pattern = types.includes('string') ? patternOf(from.pattern) : undefined;
  if (pattern) schema.pattern = pattern;
  if (types.includes('string') && FORMATS.includes(textIn(from.format))) schema.format = textIn(from.format);

  const values = (from.const === undefined ? listIn(from.enum) : [from.const]).filter(
    (value) => value !== null,
  );
  // YAML reads an unquoted `1` or `true` in a list of strings as something else.
  const onlyText = types.filter((type) => type !== 'null').join() === 'string';
  if (values.length > 0 && values.every(isExact)) {
    const spelt = values.map((value) =>
      onlyText && typeof value !== 'string' ? JSON.stringify(value) : value,
    );
    schema.enum = [...new Set(spelt), ...(types.includes('null') ? [null] : [])];
  }
  return schema;
}

/** Turns a document's schemas into small ones that stand alone. What it leaves out, the API still checks. */
export class Schemas {
  readonly #merged = new WeakMap<JsonObject, JsonObject>();

  constructor(private readonly document: OpenApi) {}

  /** The schema with its `$ref` and `allOf` folded in. Its children are left as they are. */
  merged(value: Json | undefined, nesting = 0): JsonObject {
    if (!isObject(value) || nesting > MAX_NESTING) return {};
    const known = this.#merged.get(value);
    if (known) return known;
    const { $ref, allOf, ...own } = value;
    const referred = typeof $ref === 'string' ? [this.document.follow(value)] : [];
    const single = branchesOf(own).length === 1 ? branchesOf(own) : [];
    if (single.length > 0) Object.assign(own, { oneOf: null, anyOf: null });
    // A schema that includes itself adds nothing the second time.
    this.#merged.set(value, {});
    try {
      const parts = [...referred, ...listIn(allOf), ...single].map((part) => this.merged(part, nesting + 1));
      const whole = [...parts, own].reduce(join);
      this.#merged.set(value, whole);
      return whole;
    } catch (error) {
      this.#merged.delete(value);
      throw error;
    }
  }

  /** The properties that a request may have. */
  propertiesOf(schema: JsonObject): [string, Json][] {
    return Object.entries(mapIn(schema.properties)).filter(([, item]) => this.merged(item).readOnly !== true);
  }

  /** To `depth` levels below itself. Past that, and where it meets itself again, a value has only its type. */
  convert(value: Json | undefined, depth: number, allowance: Allowance, within: Json[] = []): JsonObject {
    const from = this.merged(value);
    const stated = typesOf(from);
    // An `enum` that does not list null forbids it, whatever `nullable` says.
    const nullable = from.nullable === true && (!Array.isArray(from.enum) || from.enum.includes(null));
    const types = nullable && stated.length > 0 ? [...new Set([...stated, 'null'])] : stated;
    const schema: JsonObject =
      types.length > 0 ? { type: types.length > 1 ? types : (types[0] ?? null) } : {};
    // As a note: filled in, a default would overwrite a stored value in a partial update.
    const usual = isExact(from.default) ? `Default: ${brief(JSON.stringify(from.default), 60)}.` : '';
    const description = [brief(textIn(from.description), 200), usual].filter(Boolean).join(' ');
    if (depth >= 0) Object.assign(schema, description && { description }, ownKeywords(from, types));
    if ((allowance.bytes -= JSON.stringify(schema).length + 20) < 0) throw new TooLarge();

    const identity = from.properties ?? from.items ?? from.oneOf ?? from.anyOf ?? from.additionalProperties;
    if (typeof identity !== 'object' || identity === null) return schema;
    if (depth <= 0 || within.includes(identity)) {
      allowance.cut = true;
      return schema;
    }
    const child = (item: Json | undefined): JsonObject =>
      this.convert(item, depth - 1, allowance, [...within, identity]);
    if (types.includes('array') && isObject(from.items) && !from.prefixItems)
      schema.items = child(from.items);
    const branches = branchesOf(from);
    const properties = this.propertiesOf(from);
    if (properties.length > 0)
      schema.properties = Object.fromEntries(properties.map(([name, item]) => [name, child(item)]));
    const readOnly = (name: string): boolean =>
      name in mapIn(from.properties) && !(name in mapIn(schema.properties));
    const required = listIn(from.required).filter((name) => typeof name === 'string' && !readOnly(name));
    if (required.length > 0) schema.required = [...new Set(required)];
    const others = from.patternProperties ? true : from.additionalProperties;
    if (others !== undefined && (others !== false || branches.length === 0))
      schema.additionalProperties = isObject(others) ? child(others) : others !== false;
    // Not `oneOf`: once details are left out, a right value can fit two branches.
    if (branches.length > 0) schema.anyOf = [...branches.map(child), ...(nullable ? [{ type: 'null' }] : [])];
    return schema;
  }
}

/** Where two parts give the same keyword the later one holds, but properties and `required` add up. */
function join(first: JsonObject, second: JsonObject): JsonObject {
  const whole = {
    ...first,
    ...Object.fromEntries(Object.entries(second).filter(([, value]) => value !== null)),
  };
  if (first.required && second.required)
    whole.required = [...new Set([...listIn(first.required), ...listIn(second.required)])];
  if (isObject(first.properties) && isObject(second.properties)) {
    const properties = new Map(Object.entries(first.properties));
    for (const [name, item] of Object.entries(second.properties)) {
      const earlier = properties.get(name);
      properties.set(name, earlier === undefined || earlier === item ? item : { allOf: [earlier, item] });
    }
    whole.properties = Object.fromEntries(properties);
  }
  return whole;
}
