// Whether a record is still as a call left it, in all that the call's undo would write.
import { onlyUpdates, rowsIn, traitsOf } from '../actions/traits.js';
import type { Expression, Scope } from '../cel/expression.js';
import type { Action, Tool, Watch } from '../policy.js';
import { canonicalJson, hashOf, isObject, own, type Json, type JsonObject } from '../values/json.js';

type Value = Json | undefined;

const STAMP =
  /^(last_?)?(updated|modified|changed|edited)(_?(at|on|by|time|date))?$|^(etag|_?rev|revision|(lock_?)?version|mtime)$/i;

const textOf = (value: Value): string => (value === undefined ? '' : canonicalJson(value));
const same = (one: Value, other: Value): boolean => textOf(one) === textOf(other);
const partOf = (value: Value, key: string): Value => (isObject(value) ? own(value, key) : undefined);
const keysOf = (...objects: JsonObject[]): string[] => [...new Set(objects.flatMap(Object.keys))];

/** One state of a record as text, whatever order its rows came in. */
export function stateOf(action: Action | undefined, value: Json): string {
  if (traitsOf(action).answer !== 'rows') return textOf(value);
  const sorted = (rows: Value): Value => (Array.isArray(rows) ? rows.map(canonicalJson).sort() : rows);
  return textOf(isObject(value) ? { ...value, rows: sorted(value.rows) ?? null } : sorted(value));
}

/** Names the record that a lookup reads, as far as its request shows that. It leaves out how Toolgate signs in. */
export function addressOf(action: Action | undefined, scope: Scope): string {
  const filled = (key: string, part: unknown): unknown => {
    if (['api', 'database', 'headers', 'env'].includes(key)) return undefined;
    if (key === 'definition') return action?.kind === 'lookup' ? action.definition.name : undefined;
    return isObject(part) && 'evaluate' in part ? (part as unknown as Expression).evaluate(scope) : part;
  };
  return hashOf(JSON.stringify(action, filled)).slice(0, 32);
}

/** Where two values differ. It names only the fields that a whole record has in both: other keys may be data. */
function fieldsThatDiffer(then: Value, now: Value, path: string): string[] {
  if (same(then, now)) return [];
  if (!isObject(then) || !isObject(now) || path.includes('.')) return [path];
  const isField = (key: string): boolean =>
    /^[a-z_]{1,30}$/i.test(key) && Object.hasOwn(then, key) && Object.hasOwn(now, key);
  const changed = keysOf(then, now).filter((key) => !same(own(then, key), own(now, key)));
  return changed.map((key) => (isField(key) ? `${path}.${key}` : path));
}

/** Whether two states of a record differ only in what any write moves, such as `updated_at`. */
export function onlyStamps(then: Value, now: Value): boolean {
  if (same(then, now)) return true;
  if (Array.isArray(then) && Array.isArray(now))
    return then.length === now.length && then.every((item, at) => onlyStamps(item, now[at]));
  if (!isObject(then) || !isObject(now)) return false;
  return keysOf(then, now).every((key) => STAMP.test(key) || onlyStamps(own(then, key), own(now, key)));
}

/** Whether the look just after an effect failed to find its record, so that no later change could show. */
export function showsNothing(
  { undoWatch, run, preview }: Tool,
  before: JsonObject,
  after: JsonObject,
): boolean {
  const { names = [], afterOnly = [], unchanged } = undoWatch ?? {};
  const lacks = (values: JsonObject, name: string): boolean => {
    const value = own(values, name) ?? null;
    const rows = name === 'preview' ? rowsIn(preview, value)?.rows : value;
    return value === null || (Array.isArray(rows) && rows.length === 0);
  };
  if (afterOnly.length > 0 && afterOnly.every((name) => after[name] === null)) return true;
  if (unchanged && names.every((name) => after[name] === null && lacks(before, name))) return true;
  // The record is still there, and no longer matches the lookup's condition.
  return onlyUpdates(run) && names.some((name) => lacks(after, name) && !lacks(before, name));
}

/** The fields that have changed from `then` to `now`, of those that the undo's request or its `unchanged` depends on. */
export function changesBetween(
  { names, request, unchanged }: Watch,
  then: JsonObject,
  now: JsonObject,
  scopeWith: (values: JsonObject) => Scope,
): string[] {
  const scopes = [then, now].map(scopeWith);
  const differing = (paths: Iterable<string>): string[] =>
    [...paths].flatMap((path) => {
      const [before, after] = [then, now].map((values) => path.split('.').reduce(partOf, values));
      return fieldsThatDiffer(before, after, path);
    });
  const changesIn = (expression: Expression): string[] => {
    const [before, after] = scopes.map((scope) => expression.evaluate(scope));
    if (before?.ok && after?.ok) return same(before.value, after.value) ? [] : differing(expression.ends);
    // Two errors are not one state. A misspelt `unchanged` must not pass everything, so all that it names counts.
    return differing(expression === unchanged ? expression.names : expression.ends);
  };
  const goneOrBack = names.filter((name) => (then[name] === null) !== (now[name] === null));
  const expressions = [request ?? [], unchanged ?? []].flat();
  const found = expressions.length > 0 ? expressions.flatMap(changesIn) : differing(names);
  return [...new Set(goneOrBack.length > 0 ? goneOrBack : found)];
}

/** What `now` would be if the step from `before` to `after` were taken back, as far as that still stands. */
export function rewound(now: Value, before: Value, after: Value): Value {
  if (same(before, after)) return now;
  if (same(now, after)) return before;
  if (isObject(now) && isObject(before) && isObject(after)) {
    const entries = keysOf(now, before).map((key) => [
      key,
      rewound(own(now, key), own(before, key), own(after, key)),
    ]);
    return Object.fromEntries(entries.filter(([, value]) => value !== undefined)) as JsonObject;
  }
  if (!Array.isArray(now) || !Array.isArray(before) || !Array.isArray(after)) return now;
  const without = (items: Json[], others: Json[]): Json[] => {
    const texts = new Set(others.map(textOf));
    return items.filter((item) => !texts.has(textOf(item)));
  };
  const added = without(after, before);
  return without(added, now).length > 0 ? now : [...without(now, added), ...without(before, after)];
}
