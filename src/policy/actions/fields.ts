import { valueOf, type Expression, type Scope } from '../cel/expression.js';
import { isObject, own, type Json, type JsonObject } from '../values/json.js';

/** An expression in a request. */
export interface Placeholder extends Expression {
  /** The paths of the arguments that it reads, if it reads nothing else. */
  onlyReads?: string[][];
}

/** A value that is written as YAML maps and lists, with an expression at each leaf. */
export type Fields = Placeholder | { list: Fields[] } | { map: [string, Fields][] };

/** What a request is filled in from. */
export interface Filling {
  scope: Scope;
  args: JsonObject;
  /** Set where an item's place in a list may be its meaning, as in a row of cells. */
  positional?: boolean;
}

function isGiven(args: JsonObject, path: string[]): boolean {
  const step = (value: Json | undefined, key: string): Json | undefined =>
    isObject(value) ? own(value, key) : undefined;
  return path.reduce(step, args) !== undefined;
}

/**
 * Whether it has no value because all that it reads was left out of the call. One that also reads something that
 * was given is never left out: without `args.cents + args.tip`, an API might refund the whole charge.
 */
export function isLeftOut(placeholder: Placeholder, { scope, args }: Filling): boolean {
  if (!placeholder.onlyReads || placeholder.onlyReads.some((path) => isGiven(args, path))) return false;
  const evaluation = placeholder.evaluate(scope);
  return !evaluation.ok || evaluation.value === null;
}

/** Undefined when it was left out, as is a map or a list of which every part was. Throws when a leaf has no value. */
export function fillFields(fields: Fields, filling: Filling): Json | undefined {
  if ('list' in fields) {
    const filled = fields.list.map((item) => fillFields(item, filling));
    const items = filled.filter((item) => item !== undefined);
    const gap = filled.indexOf(undefined);
    if (filling.positional && gap >= 0 && gap < items.length)
      throw new Error(
        `\`${leavesIn(fields.list[gap])[0]?.source}\` was left out, and the next item of its list would take its place`,
      );
    return items.length === 0 && fields.list.length > 0 ? undefined : items;
  }
  if ('map' in fields) {
    const entries = fields.map.flatMap(([key, item]): [string, Json][] => {
      const value = fillFields(item, filling);
      return value === undefined ? [] : [[key, value]];
    });
    return entries.length === 0 && fields.map.length > 0 ? undefined : Object.fromEntries(entries);
  }
  return isLeftOut(fields, filling) ? undefined : valueOf(fields, filling.scope);
}

export function leavesIn(fields: Fields | undefined): Placeholder[] {
  if (!fields) return [];
  if ('list' in fields) return fields.list.flatMap(leavesIn);
  return 'map' in fields ? fields.map.flatMap(([, item]) => leavesIn(item)) : [fields];
}
