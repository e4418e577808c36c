import { isObject, type Json } from '../../policy/values/json.js';
import { isAboveDraft, type Tool } from '../../policy/policy.js';
import { argumentsOf, typeOf } from '../argument-kinds.js';
import { readsArgument } from '../rules.js';
import type { Finding } from './finding.js';

/** Each bound that a schema lacks, such as "`cents` has no maximum". */
function gapsIn(schema: Json | undefined, path: string): string[] {
  if (!isObject(schema) || schema.enum || schema.const !== undefined) return [];
  const lacks = (what: string, ...keys: string[]): string[] =>
    keys.some((key) => schema[key] !== undefined) ? [] : [`\`${path}\` has no ${what}`];
  switch (typeOf(schema)) {
    case 'integer':
    case 'number':
      // zod gives every integer the bounds of a safe one, which limit nothing.
      return [
        ...(schema.minimum === Number.MIN_SAFE_INTEGER
          ? lacks('minimum')
          : lacks('minimum', 'minimum', 'exclusiveMinimum')),
        ...(schema.maximum === Number.MAX_SAFE_INTEGER
          ? lacks('maximum')
          : lacks('maximum', 'maximum', 'exclusiveMaximum')),
      ];
    case 'string':
      return lacks('maximum length', 'maxLength', 'pattern', 'format');
    case 'array':
      return [...lacks('maximum number of items', 'maxItems'), ...gapsIn(schema.items, `${path}[]`)];
    case 'object':
      return isObject(schema.properties)
        ? Object.entries(schema.properties).flatMap(([name, field]) => gapsIn(field, `${path}.${name}`))
        : lacks('declared fields');
    default:
      return [];
  }
}

/** Arguments of a write that neither its schema, a guard nor a constraint limits. */
export function unboundedArguments(tool: Tool): Finding[] {
  if (!isAboveDraft(tool)) return [];
  const rules = [...tool.authorization, ...tool.constraints].filter(({ shadow }) => !shadow);
  const gaps = argumentsOf(tool)
    .filter(({ name }) => !tool.guards?.[name] && !rules.some(({ test }) => readsArgument(test, name)))
    .flatMap(({ name, schema }) => gapsIn(schema, name));
  if (tool.written.input_schema && tool.inputSchema.additionalProperties === undefined)
    gaps.push('arguments that it does not name are let through');
  if (gaps.length === 0) return [];
  const message = `\`${tool.name}\` takes unbounded arguments: ${gaps.join(', ')}`;
  return [{ check: 'unbounded_argument', severity: 'warning', tool: tool.name, at: ['arguments'], message }];
}
