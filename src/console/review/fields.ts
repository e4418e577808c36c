import type { Json, JsonObject } from '../../policy/values/json.js';
import { escapedJson } from '../../policy/values/invisible.js';
import { hasUnseen } from '../unseen.js';
import { isRecord, own } from '../values.js';

const DEEPEST_FORM = 3;

/** One control of the edit form. */
export interface Field {
  path: string[];
  schema: JsonObject;
  required: boolean;
  value: Json | undefined;
  /** `json` takes whatever no plainer control could hold without changing it. */
  kind: 'text' | 'number' | 'choice' | 'json';
  /** Of a choice, as JSON text. */
  choices: string[];
  /** What the control starts with. */
  initial: string;
}

/** Follows a reference within the schema, one step. */
function resolved(schema: Json | undefined, root: JsonObject): JsonObject {
  if (!isRecord(schema)) return {};
  if (typeof schema.$ref !== 'string' || !schema.$ref.startsWith('#/')) return schema;
  const step = (at: Json | undefined, key: string): Json | undefined =>
    isRecord(at) ? own(at, key) : undefined;
  const target = schema.$ref.slice(2).split('/').reduce(step, root);
  return isRecord(target) ? { ...target, ...schema } : schema;
}

function controlFor(
  schema: JsonObject,
  value: Json | undefined,
): Pick<Field, 'kind' | 'choices' | 'initial'> {
  const type = value === undefined ? schema.type : typeof value;
  const fixed = schema.type === type || (schema.type === 'integer' && type === 'number');
  const json = value === undefined ? '' : escapedJson(value);
  const options = Array.isArray(schema.enum)
    ? schema.enum
    : schema.type === 'boolean'
      ? [true, false]
      : undefined;
  if (options)
    return {
      kind: 'choice',
      choices: [...new Set([json, ...options.map((one) => escapedJson(one))])],
      initial: json,
    };
  if (fixed && (type === 'number' || type === 'integer'))
    return { kind: 'number', choices: [], initial: json };
  const words = typeof value === 'string' ? value : '';
  if (fixed && type === 'string' && !hasUnseen(words)) return { kind: 'text', choices: [], initial: words };
  return { kind: 'json', choices: [], initial: value === undefined ? '' : escapedJson(value, 2) };
}

/** A field for each property that the schema names or the arguments hold. */
export function fieldsOf(
  schema: JsonObject,
  values: JsonObject,
  root = schema,
  within: string[] = [],
): Field[] {
  const properties = isRecord(schema.properties) ? schema.properties : {};
  return [...new Set([...Object.keys(properties), ...Object.keys(values)])].flatMap((key): Field[] => {
    const [path, part, value] = [[...within, key], resolved(own(properties, key), root), own(values, key)];
    if (isRecord(value) && isRecord(part.properties) && path.length < DEEPEST_FORM)
      return fieldsOf(part, value, root, path);
    const required = Array.isArray(schema.required) && schema.required.includes(key);
    return [{ path, schema: part, required, value, ...controlFor(part, value) }];
  });
}

/** What was typed, as JSON text. Throws an error that says what to mend. */
export function jsonFor({ kind, path }: Field, typed: string): string {
  if (kind === 'text') return JSON.stringify(typed);
  try {
    const value: unknown = JSON.parse(typed);
    if (kind !== 'number' || typeof value === 'number') return typed;
  } catch {
    // Reported below, in words that name the field.
  }
  const wanted = kind === 'number' ? 'a number, such as 1250 or 12.5' : 'JSON, with text in double quotes';
  throw new Error(`${path.join('.')} must be ${wanted}.`);
}
