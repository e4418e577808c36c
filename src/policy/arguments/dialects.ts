import { canonicalJson, isObject, own, type Json, type JsonObject } from '../values/json.js';

const words = (list: string): Set<string> => new Set(list.split(' '));

/** Keywords whose value is a schema or a list of them, and those whose value maps names to schemas. */
const HOLD_SCHEMAS = words(
  'items prefixItems additionalItems unevaluatedItems contains additionalProperties unevaluatedProperties propertyNames not if then else allOf anyOf oneOf',
);
const HOLD_MAPS = words('properties patternProperties definitions $defs dependencies dependentSchemas');
const NUMBERS = words(
  'minimum maximum exclusiveMinimum exclusiveMaximum multipleOf minLength maxLength minItems maxItems minProperties maxProperties',
);
/** Where there is no `type`, only these can refuse a null. */
const REFUSE_NULL = words('$ref allOf anyOf oneOf not enum const');
/** Keywords that Go and Java servers write as null when they are unset. */
const UNSET_AS_NULL = words('title description format pattern required properties items enum examples');

/** A copy with `change` applied to every schema in it, innermost first. Defaults and examples are data, and are left alone. */
export function mapSchemas(schema: JsonObject, change: (node: JsonObject) => JsonObject): JsonObject {
  const inner = (value: Json): Json =>
    Array.isArray(value) ? value.map(inner) : isObject(value) ? mapSchemas(value, change) : value;
  const entries = Object.entries(schema).map(([key, value]): [string, Json] => {
    if (HOLD_SCHEMAS.has(key)) return [key, inner(value)];
    if (!HOLD_MAPS.has(key) || !isObject(value)) return [key, value];
    return [key, Object.fromEntries(Object.entries(value).map(([name, one]) => [name, inner(one)]))];
  });
  return change(Object.fromEntries(entries));
}

function mendBounds(node: JsonObject): void {
  for (const key of NUMBERS) {
    const bound = node[key];
    if (bound === null) delete node[key];
    // An exact reader keeps a number that no double holds, such as the largest 64-bit integer, as its digits.
    else if (typeof bound === 'string' && /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i.test(bound))
      node[key] = Math.max(-Number.MAX_VALUE, Math.min(Number(bound), Number.MAX_VALUE));
  }
  for (const [flag, key] of [
    ['exclusiveMinimum', 'minimum'],
    ['exclusiveMaximum', 'maximum'],
  ] as const) {
    const [exclusive, bound] = [node[flag], node[key]];
    if (typeof exclusive !== 'boolean') continue;
    delete node[flag];
    if (!exclusive || bound === undefined) continue;
    node[flag] = bound;
    delete node[key];
  }
}

function mendNullable(node: JsonObject): void {
  const { nullable, type } = node;
  if (nullable === undefined || (nullable === true && type !== undefined)) return;
  delete node.nullable;
  const refusing = Object.entries(node).filter(([key]) => REFUSE_NULL.has(key));
  if (nullable !== true || refusing.length === 0) return;
  for (const [key] of refusing) delete node[key];
  node.anyOf = [Object.fromEntries(refusing), { type: 'null' }];
}

/** Draft-03 marks a property as required in the property's own schema. */
function liftRequired(node: JsonObject): JsonObject {
  const { properties, required } = node;
  const marked = Object.entries(isObject(properties) ? properties : {}).flatMap(([name, field]) => {
    if (!isObject(field)) return [];
    const { required: flag, ...rest } = field;
    return typeof flag === 'boolean' ? { name, flag, rest } : [];
  });
  if (marked.length === 0 || !isObject(properties)) return node;
  const names = marked.filter(({ flag }) => flag).map(({ name }) => name);
  return {
    ...node,
    properties: {
      ...properties,
      ...Object.fromEntries(marked.map(({ name, rest }) => [name, liftRequired(rest)])),
    },
    required: [...(Array.isArray(required) ? required : []), ...names],
  };
}

function mend(given: JsonObject): JsonObject {
  // A node with a flag of its own is left to its parent, which reads the flag before a list takes its place.
  const node = typeof given.required === 'boolean' ? given : liftRequired(given);
  for (const key of UNSET_AS_NULL) if (node[key] === null) delete node[key];
  if (node.examples !== undefined && !Array.isArray(node.examples)) node.examples = [node.examples];
  if (node.type === 'any') delete node.type;
  for (const key of ['enum', 'required', 'type']) {
    const list = node[key];
    if (Array.isArray(list)) node[key] = [...new Map(list.map((one) => [canonicalJson(one), one])).values()];
  }
  // Draft-04's `id` matters only as the anchor of a reference.
  if (typeof node.id === 'string' && /^#[a-z][\w.-]*$/i.test(node.id)) node.$id ??= node.id;
  delete node.id;
  mendBounds(node);
  mendNullable(node);
  return node;
}

/** What draft-03, draft-04 and OpenAPI 3.0 say, in the words of later drafts. Only what has one meaning is reworded. */
export function inCurrentWords(schema: JsonObject): JsonObject {
  const mended = mapSchemas(schema, mend);
  const { $schema } = mended;
  if (typeof $schema === 'string' && /draft-0[34]/.test($schema))
    mended.$schema = 'http://json-schema.org/draft-07/schema#';
  return mended;
}

/** Ajv passes over a property of this name, but does apply a pattern that matches it. */
export function withProtoChecked(node: JsonObject): JsonObject {
  const { properties, patternProperties } = node;
  const schema = isObject(properties) ? own(properties, '__proto__') : undefined;
  if (schema === undefined) return node;
  const patterns = isObject(patternProperties) ? patternProperties : {};
  return { ...node, patternProperties: { ...patterns, '^(?:__proto__)$': schema } };
}
