import { celEnv, celFunc, CelScalar, celType, isCelError, isCelList, isCelMap } from '@bufbuild/cel';
import type { CelEnv, CelFunc, CelInput, CelValue } from '@bufbuild/cel';
import { strings } from '@bufbuild/cel/ext';
import { MAX_RULE_STEPS } from '../values/size-limits.js';
import { decimal, longNumber, textValues } from './text-values.js';
import { celNumber } from './values.js';

const { BOOL, DOUBLE, DYN, INT, STRING } = CelScalar;

/** Belongs to the one evaluation in progress: the library gives functions no context, and never yields. */
export const running: {
  steps: number;
  trusted: (value: string) => boolean;
  vouched: (value: string, set: string) => boolean;
} = {
  steps: 0,
  trusted: () => false,
  vouched: () => false,
};

export const TOO_COSTLY = `it takes more than the limit of ${MAX_RULE_STEPS} steps`;

function spend(steps: number): void {
  running.steps += steps;
  if (running.steps > MAX_RULE_STEPS) throw new Error(TOO_COSTLY);
}

function weigh(value: CelValue): CelValue {
  spend((typeof value === 'string' ? value.length : isCelList(value) ? value.size : 0) / 256);
  return value;
}

type Operand = bigint | number | string;

/** Decimal arithmetic over ints and doubles alike: `5 / 2` is 2.5 and `0.1 + 0.2` is 0.3. */
function arithmetic(operator: string, method: 'plus' | 'minus' | 'times' | 'div' | 'mod'): CelFunc[] {
  const apply = (left: Operand, right: Operand): Operand => {
    const result = decimal(left)[method](decimal(right)).toNumber();
    if (Math.abs(result) > Number.MAX_SAFE_INTEGER) throw new Error('the number is too large to be exact');
    return celNumber(result);
  };
  return [
    celFunc(operator, [INT, DOUBLE], DYN, apply),
    celFunc(operator, [DOUBLE, INT], DYN, apply),
    celFunc(operator, [DOUBLE, DOUBLE], DYN, apply),
    ...[INT, DOUBLE].flatMap((type) => [
      celFunc(operator, [STRING, type], DYN, apply),
      celFunc(operator, [type, STRING], DYN, apply),
    ]),
    // Between two texts, `+` joins them.
    ...(method === 'plus' ? [] : [celFunc(operator, [STRING, STRING], DYN, apply)]),
    ...(method === 'div' ? [celFunc(operator, [INT, INT], DYN, apply)] : []),
  ];
}

function kindOf(value: CelValue): string {
  const { name } = celType(value);
  return name === 'int' || name === 'uint' || name === 'double' ? 'number' : name.replace('_type', '');
}

const standardEquals = celEnv().funcs.find('_==_');

function equal(left: CelValue, right: CelValue): boolean {
  if (typeof left === 'string') return left === right;
  const result = standardEquals?.call(0, undefined, [left, right]);
  if (isCelError(result)) throw result;
  return result === true;
}

/** In standard CEL `null != 'void'` is true, which would let a missing field pass a rule. Here it is an error. */
function same(left: CelValue, right: CelValue): boolean {
  const [long, other] = typeof left === 'string' ? [longNumber(left), right] : [longNumber(right), left];
  // Only an integer, which has 64 bits, can equal a number that is too long for a double.
  if (long && kindOf(other) === 'number') return typeof other === 'bigint' && long.eq(String(other));
  if (left === null || kindOf(left) !== kindOf(right)) {
    throw new Error(`cannot compare ${kindOf(left)} with ${kindOf(right)}`);
  }
  return equal(weigh(left), right);
}

/** `in`, as strict as `same`. Only a list written in the rule can ask for null or mix kinds. */
function among(value: CelValue, collection: CelValue, written: boolean): boolean {
  if (isCelMap(collection) && typeof value === 'string') return collection.get(value) !== undefined;
  if (!isCelList(collection) && !isCelMap(collection))
    throw new Error(`cannot look in ${kindOf(collection)}`);
  const items = isCelMap(collection) ? [...collection.keys()] : [...collection];
  spend(items.length / 16);
  const kind = kindOf(value);
  const alike = items.filter((item) => kindOf(item) === kind);
  if ((value !== null || written) && alike.some((item) => equal(value, item))) return true;
  const comparable = written ? alike.length > 0 || items.length === 0 : alike.length === items.length;
  if (value === null || !comparable) throw new Error(`cannot look for ${kind} among values of another type`);
  return false;
}

/** Asks `holds` about a value as text, or about each item of a list that has any. */
function holdsFor(name: string, value: CelValue, holds: (text: string) => boolean): boolean {
  if (typeof value === 'string') return holds(value);
  if (typeof value === 'bigint' || typeof value === 'number') return holds(String(value));
  if (isCelList(value)) return value.size > 0 && every([...value], (item) => holdsFor(name, item, holds));
  throw new Error(`${name}() takes a string, a number or a list, not ${kindOf(value)}`);
}

/** Like CEL's `all`, it carries on past an error, so one pass asks about every item that has not been looked up. */
function every(items: CelValue[], holds: (item: CelValue) => boolean): boolean {
  let failure: Error | undefined;
  for (const item of items) {
    try {
      if (!holds(item)) return false;
    } catch (error) {
      failure ??= error as Error;
    }
  }
  if (failure) throw failure;
  return true;
}

function asMap(value: CelValue): CelValue {
  if (isCelMap(value)) return value;
  throw new Error(`${kindOf(value)} has no fields`);
}

function pairs(collection: CelValue): CelInput {
  if (isCelMap(collection)) return [...collection];
  if (isCelList(collection)) return Array.from(collection, (item, index) => [BigInt(index), item]);
  throw new Error(`cannot loop over ${kindOf(collection)}`);
}

/** Functions whose names start with `@` cannot be written in a rule; rewrite.ts puts them in. */
export const environment: CelEnv = celEnv({
  funcs: [
    ...strings,
    ...textValues,
    ...arithmetic('_+_', 'plus'),
    ...arithmetic('_-_', 'minus'),
    ...arithmetic('_*_', 'times'),
    ...arithmetic('_/_', 'div'),
    ...arithmetic('_%_', 'mod'),
    celFunc('trusted', [DYN], BOOL, (value) => holdsFor('trusted', value, running.trusted)),
    celFunc('vouched', [DYN, STRING], BOOL, (value, set) =>
      holdsFor('vouched', value, (text) => running.vouched(text, set)),
    ),
    celFunc('@same', [DYN, DYN], BOOL, same),
    celFunc('@differ', [DYN, DYN], BOOL, (left, right) => !same(left, right)),
    celFunc('@among', [DYN, DYN], BOOL, (value, collection) => among(value, collection, false)),
    celFunc('@listed', [DYN, DYN], BOOL, (value, collection) => among(value, collection, true)),
    celFunc('@map', [DYN], DYN, asMap),
    celFunc('@pairs', [DYN], DYN, pairs),
    celFunc('@weigh', [DYN], DYN, weigh),
    celFunc('@step', [DYN], DYN, (value) => (spend(1), value)),
  ],
});
