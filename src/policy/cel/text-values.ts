import {
  celEnv,
  celFunc,
  CelScalar,
  isCelError,
  objectType,
  type CelFunc,
  type CelValue,
} from '@bufbuild/cel';
import { DurationSchema, TimestampSchema } from '@bufbuild/protobuf/wkt';
import Big from 'big.js';
import { exactNumber } from '../values/exact-json.js';

// JSON has no times and no long numbers, so facts and results hold both as text. These overloads read that text.

const { BOOL, DOUBLE, DYN, INT, STRING } = CelScalar;
const [TIMESTAMP, DURATION] = [objectType(TimestampSchema), objectType(DurationSchema)];
const { funcs } = celEnv();

function standard(name: string, ...args: CelValue[]): CelValue {
  const result = funcs.find(name)?.call(0, undefined, args);
  if (result === undefined || isCelError(result)) throw result ?? new Error(`\`${name}\` does not apply`);
  return result;
}

/** The number in text such as `33.3333333333333333`. Text that could have been a number, such as `'5'`, stays text. */
export function longNumber(value: CelValue): Big | undefined {
  const isDecimal =
    typeof value === 'string' && value.length <= 400 && /^-?(0|[1-9]\d*)(\.\d+)?$/.test(value);
  return isDecimal && exactNumber(value) === undefined ? new Big(value) : undefined;
}

export function decimal(value: bigint | number | string): Big {
  const number = typeof value === 'string' ? longNumber(value) : new Big(String(value));
  if (!number) throw new Error('cannot use text as a number');
  return number;
}

const TIME =
  /^(\d{4,6}-\d\d-\d\d)(?:[Tt ](\d\d:\d\d)(:\d\d(?:\.\d+)?)?(?:[Zz]|([+-]\d\d)(?::?(\d\d))?)?)?( BC)?$/;

/** A date is its first moment, and a time with no zone is in UTC. One beyond CEL's years, 1 to 9999, is their end. */
function toTime(text: string): CelValue {
  const [, day = '', time = '00:00', seconds = ':00', zoneHours, zoneMinutes = '00', era] =
    TIME.exec(text) ?? [];
  const zone = zoneHours ? `${zoneHours}:${zoneMinutes}` : 'Z';
  if (era || text === '-infinity') return standard('timestamp', '0001-01-01T00:00:00Z');
  if (/^[1-9]\d{4}/.test(day) || text === 'infinity') return standard('timestamp', '9999-12-31T23:59:59Z');
  // The library would take 30 February for a day in March.
  if (day && !new Date(day).toJSON()?.startsWith(day)) throw new Error(`${day} is not a date`);
  return standard('timestamp', day ? `${day}T${time}${seconds}${zone}` : text);
}

/** Plain dates sort as text. Times do not, since their zones and their numbers of digits differ. */
function areTimes(left: string, right: string): boolean {
  return TIME.test(left) && TIME.test(right) && (left.length > 10 || right.length > 10);
}

function withTime(operator: string): CelFunc[] {
  return [
    celFunc(operator, [STRING, TIMESTAMP], DYN, (text, time) => standard(operator, toTime(text), time)),
    celFunc(operator, [TIMESTAMP, STRING], DYN, (time, text) => standard(operator, time, toTime(text))),
  ];
}

function ordering(operator: string, method: 'lt' | 'lte' | 'gt' | 'gte'): CelFunc[] {
  const compare = (left: bigint | number | string, right: bigint | number | string): boolean =>
    decimal(left)[method](decimal(right));
  return [
    ...withTime(operator),
    ...[INT, DOUBLE].flatMap((type) => [
      celFunc(operator, [STRING, type], BOOL, compare),
      celFunc(operator, [type, STRING], BOOL, compare),
    ]),
    celFunc(operator, [STRING, STRING], DYN, (left, right) => {
      if (areTimes(left, right)) return standard(operator, toTime(left), toTime(right));
      return longNumber(left) && longNumber(right) ? compare(left, right) : standard(operator, left, right);
    }),
  ];
}

export const textValues: CelFunc[] = [
  celFunc('timestamp', [STRING], DYN, toTime),
  ...ordering('_<_', 'lt'),
  ...ordering('_<=_', 'lte'),
  ...ordering('_>_', 'gt'),
  ...ordering('_>=_', 'gte'),
  ...withTime('_-_'),
  ...['_+_', '_-_'].map((operator) =>
    celFunc(operator, [STRING, DURATION], DYN, (text, span) => standard(operator, toTime(text), span)),
  ),
];
