import { isCelError, parse, plan, type CelInput } from '@bufbuild/cel';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { own, type Json, type JsonObject } from '../values/json.js';
import { MAX_RULE_LENGTH, MAX_RULE_STEPS } from '../values/size-limits.js';
import { hint } from '../values/suggest.js';
import { environment, running, TOO_COSTLY } from './functions.js';
import { expandMacros, harden } from './rewrite.js';
import { usesOf, type Uses } from './tree.js';
import { fromCel, toCel } from './values.js';

/** What an expression can see. Values are converted on first use and then shared between rules. */
export interface Scope {
  lookup(name: string): CelInput | undefined;
  trusted(value: string): boolean;
  vouched(value: string, set: string): boolean;
}

/** Earlier `layers` win, so an argument in the last can never shadow anything. `now` is in milliseconds. */
export function scopeOf(
  layers: JsonObject[],
  trusted: Scope['trusted'] = () => false,
  vouched: Scope['vouched'] = () => false,
): Scope {
  const converted = new Map<string, CelInput>();
  const lookup = (name: string): CelInput | undefined => {
    if (converted.has(name)) return converted.get(name);
    for (const layer of layers) {
      const value = own(layer, name);
      if (value === undefined) continue;
      const input = name === 'now' && typeof value === 'number' ? timestampFromMs(value) : toCel(value);
      converted.set(name, input);
      return input;
    }
    return undefined;
  };
  return { lookup, trusted, vouched };
}

export type Evaluation = { ok: true; value: Json } | { ok: false; problem: string };

export interface Expression extends Uses {
  source: string;
  evaluate(scope: Scope): Evaluation;
}

const FUNCTIONS = new Set(
  [...environment.funcs].map(({ name }) => name).filter((name) => /^[a-z]/.test(name)),
);

/** Throws an `Error` that says what is wrong with the text. */
export function compileExpression(source: string): Expression {
  if (source.length > MAX_RULE_LENGTH)
    throw new Error(`the rule is over the limit of ${MAX_RULE_LENGTH} characters`);
  const { expr } = parseCel(source);
  expandMacros(expr);
  const uses = usesOf(expr);
  for (const name of uses.functions) {
    if (/^[a-z]/i.test(name) && !FUNCTIONS.has(name))
      throw new Error(`\`${name}\` is not a function${hint(name, FUNCTIONS)}`);
  }
  harden(expr);
  const run = plan(environment, expr);

  const evaluate = (scope: Scope): Evaluation => {
    try {
      const bindings = Object.create(null) as Record<string, CelInput>;
      for (const name of uses.names) {
        const value = scope.lookup(name);
        if (value !== undefined) bindings[name] = value;
      }
      running.steps = 0;
      running.trusted = (value) => scope.trusted(value);
      running.vouched = (value, set) => scope.vouched(value, set);
      const result = run(bindings);
      if (running.steps > MAX_RULE_STEPS) return { ok: false, problem: TOO_COSTLY };
      return isCelError(result)
        ? { ok: false, problem: result.message }
        : { ok: true, value: fromCel(result) };
    } catch (error) {
      return { ok: false, problem: error instanceof Error ? error.message : String(error) };
    }
  };
  return { source, ...uses, evaluate };
}

function parseCel(source: string): ReturnType<typeof parse> {
  try {
    return parse(source);
  } catch (error) {
    const reason = error instanceof Error ? error.message.replace(/^<input>:/, 'at ').slice(0, 120) : '';
    const tip = /[^=!<>]=[^=]/.test(source)
      ? '; to compare, write `==`'
      : / (and|or|not) /i.test(source)
        ? '; write `&&`, `||` and `!`'
        : '';
    throw new Error(`this is not valid CEL (${reason})${tip}`, { cause: error });
  }
}

/** True, false, or why the expression is neither. */
export function test(expression: Expression, scope: Scope): boolean | { problem: string } {
  const result = expression.evaluate(scope);
  if (!result.ok) return result;
  return typeof result.value === 'boolean' ? result.value : { problem: 'it gives neither true nor false' };
}

/** The expression's value. Throws when it has none. */
export function valueOf(expression: Expression, scope: Scope): Json {
  const result = expression.evaluate(scope);
  if (result.ok) return result.value;
  throw new Error(`\`${expression.source}\` cannot be evaluated: ${result.problem}`);
}
