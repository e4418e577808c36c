import { exactNumber, parseExact } from '../values/exact-json.js';
import { isObject, own, type Json, type JsonObject } from '../values/json.js';
import { MAX_ARGUMENT_DEPTH } from '../values/size-limits.js';

/** Schemas that all apply to one value. A value has a list of these, of which any one may apply. */
type Alternative = JsonObject[];

const MAX_ALTERNATIVES = 64;
const ANYTHING: Alternative[] = [[]];

function resolve(root: JsonObject, reference: string): Json | undefined {
  if (reference !== '#' && !reference.startsWith('#/')) return undefined;
  const steps = reference.split('/').slice(1);
  return steps.reduce<Json | undefined>(
    (node, step) =>
      isObject(node) ? own(node, step.replaceAll('~1', '/').replaceAll('~0', '~')) : undefined,
    root,
  );
}

function both(left: Alternative[], right: Alternative[]): Alternative[] {
  if (left.length * right.length > MAX_ALTERNATIVES) return ANYTHING;
  return left.flatMap((first) => right.map((second) => [...new Set([...first, ...second])]));
}

/** Follows `$ref`, `allOf`, `anyOf` and `oneOf`. What cannot be followed allows anything, and so converts nothing. */
function alternativesOf(
  schema: Json | undefined,
  root: JsonObject,
  hops = 0,
  followed = new Map<JsonObject, Alternative[]>(),
): Alternative[] {
  if (!isObject(schema) || hops > 8) return ANYTHING;
  const known = followed.get(schema);
  if (known) return known;
  // Each schema is followed once, however many references lead to it, and a loop finds this.
  followed.set(schema, ANYTHING);
  const follow = (next: Json | undefined): Alternative[] => alternativesOf(next, root, hops + 1, followed);
  const parts: Alternative[][] = [];
  if (typeof schema.$ref === 'string') parts.push(follow(resolve(root, schema.$ref)));
  if (Array.isArray(schema.allOf)) parts.push(...schema.allOf.map(follow));
  for (const choice of [schema.anyOf, schema.oneOf])
    if (Array.isArray(choice)) parts.push(choice.flatMap(follow));
  const alternatives = parts.reduce(both, [[schema]]);
  followed.set(schema, alternatives);
  return alternatives;
}

function typeOf(value: Json): string {
  return value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value;
}

function allowsType(schema: JsonObject, type: string): boolean {
  if (type === 'null' && schema.nullable === true) return true;
  const listed = schema.const !== undefined ? [schema.const] : schema.enum;
  if (Array.isArray(listed) && !listed.some((item) => typeOf(item) === type)) return false;
  if (schema.type === undefined) return true;
  return [schema.type].flat().some((name) => name === type || (name === 'integer' && type === 'number'));
}

function fitting(alternatives: Alternative[], type: string): Alternative[] {
  return alternatives.filter((all) => all.every((schema) => allowsType(schema, type)));
}

/** Text becomes the value it spells only where the schema takes no text, and only when nothing is lost. */
function fromText(text: string, alternatives: Alternative[], depth: number): Json {
  if (fitting(alternatives, 'string').length > 0) return text;
  const parsed = /^\s*[[{]/.test(text) ? parseExact(text, MAX_ARGUMENT_DEPTH - depth) : undefined;
  const value = parsed?.ok
    ? parsed.value
    : text === 'true'
      ? true
      : text === 'false'
        ? false
        : exactNumber(text);
  return value !== undefined && fitting(alternatives, typeOf(value)).length > 0 ? value : text;
}

/**
 * Undoes the slips that models make in writing arguments: values sent as text, and null for a field left out.
 * With `fill`, it also puts in defaults, so that rules, approvers and the tool all see the same values.
 */
export function convertArguments(args: JsonObject, root: JsonObject, fill: boolean): JsonObject {
  const descend = (
    alternatives: Alternative[],
    child: (schema: JsonObject) => Json | undefined,
  ): Alternative[] =>
    alternatives.flatMap((all) =>
      all.map((schema) => alternativesOf(child(schema), root)).reduce(both, ANYTHING),
    );

  const convertObject = (value: JsonObject, alternatives: Alternative[], depth: number): JsonObject => {
    const entries = new Map<string, Json>();
    for (const [key, item] of Object.entries(value)) {
      const naming = alternatives.filter((all) =>
        all.some((schema) => propertyOf(schema, key) !== undefined),
      );
      const schemas = descend(naming.length > 0 ? naming : alternatives, (schema) => {
        return (
          propertyOf(schema, key) ?? (schema.patternProperties ? undefined : schema.additionalProperties)
        );
      });
      const required = naming.every((all) =>
        all.some(({ required }) => Array.isArray(required) && required.includes(key)),
      );
      const leftOut = item === null && !required && fitting(schemas, 'null').length === 0;
      if (!leftOut && item !== undefined) entries.set(key, convert(item, schemas, depth + 1));
    }
    for (const { properties } of fill && alternatives.length === 1 ? (alternatives[0] ?? []) : []) {
      for (const [key, schema] of Object.entries(isObject(properties) ? properties : {})) {
        const fallback = isObject(schema) ? schema.default : undefined;
        if (fallback !== undefined && fallback !== null && !entries.has(key)) entries.set(key, fallback);
      }
    }
    return Object.fromEntries(entries);
  };

  const convert = (given: Json, all: Alternative[], depth: number): Json => {
    const value = typeof given === 'string' ? fromText(given, all, depth) : given;
    if (typeof value !== 'object' || value === null) return value;
    const alternatives = fitting(all, typeOf(value));
    if (alternatives.length === 0 || alternatives.length > MAX_ALTERNATIVES) return value;
    if (!Array.isArray(value)) return convertObject(value, alternatives, depth);
    return value.map((item, index) =>
      convert(
        item,
        descend(alternatives, (schema) => itemOf(schema, index)),
        depth + 1,
      ),
    );
  };

  return convertObject(args, fitting(alternativesOf(root, root), 'object'), 0);
}

function propertyOf({ properties }: JsonObject, key: string): Json | undefined {
  return isObject(properties) ? own(properties, key) : undefined;
}

function itemOf({ prefixItems, items, additionalItems }: JsonObject, index: number): Json | undefined {
  if (Array.isArray(items)) return items[index] ?? additionalItems;
  return (Array.isArray(prefixItems) ? prefixItems[index] : undefined) ?? items;
}

/** Every top-level property that a schema names. */
export function propertyNames(root: JsonObject): string[] {
  const schemas = alternativesOf(root, root).flat();
  return [
    ...new Set(schemas.flatMap(({ properties }) => (isObject(properties) ? Object.keys(properties) : []))),
  ];
}
