import { z } from 'zod';

const MILLISECONDS: Record<string, number> = {
  ms: 1,
  ...Object.fromEntries(['s', 'sec', 'second', 'seconds'].map((unit) => [unit, 1000])),
  ...Object.fromEntries(['m', 'min', 'minute', 'minutes'].map((unit) => [unit, 60_000])),
  ...Object.fromEntries(['h', 'hr', 'hour', 'hours'].map((unit) => [unit, 3_600_000])),
  ...Object.fromEntries(['d', 'day', 'days'].map((unit) => [unit, 86_400_000])),
  ...Object.fromEntries(['w', 'week', 'weeks'].map((unit) => [unit, 604_800_000])),
};
const LONGEST = 3650 * 86_400_000;

/** `250ms`, `5s`, `1.5h` or `2 days` in milliseconds. A bare number has no unit, so it is not a duration. */
export function parseDuration(text: string): number | undefined {
  const [, amount, unit = ''] = /^(\d{1,12}(?:\.\d{1,6})?) ?([a-z]{1,7})$/i.exec(text.trim()) ?? [];
  // `1M` is a month to some people and a minute to others.
  if (unit === 'M' || !Object.hasOwn(MILLISECONDS, unit.toLowerCase())) return undefined;
  const milliseconds = Math.round(Number(amount) * (MILLISECONDS[unit.toLowerCase()] ?? NaN));
  return milliseconds <= LONGEST ? milliseconds : undefined;
}

export const SCOPES = ['principal', 'session', 'agent', 'global'] as const;
export type LimitScope = (typeof SCOPES)[number];
export interface Rate {
  count: number;
  windowMs: number;
  per: LimitScope;
}

/** `30/min/principal` or `5/10s/session`. The scope defaults to `principal`. */
export function parseRate(text: string): Rate | undefined {
  const [count = '', window = '', scope = 'principal', ...rest] = text.split('/').map((part) => part.trim());
  const windowMs = parseDuration(/^\d/.test(window) ? window : `1${window}`);
  const per = SCOPES.find((name) => name === scope.toLowerCase());
  if (rest.length > 0 || !/^\d{1,12}$/.test(count) || !windowMs || !per) return undefined;
  return { count: Number(count), windowMs, per };
}

function parsedBy<T>(parse: (text: string) => T | undefined, expected: string): z.ZodType<T, string> {
  return z.string({ error: `expected ${expected}` }).transform((text, context) => {
    const value = parse(text);
    if (value !== undefined) return value;
    context.addIssue({ code: 'custom', message: `\`${text.slice(0, 40)}\` is not ${expected}` });
    return z.NEVER;
  });
}

/** A duration above zero, read as milliseconds. */
export const duration = parsedBy(
  (text) => parseDuration(text) || undefined,
  'a duration such as `30s`, `5m` or `1d`',
);
export const rate = parsedBy(parseRate, 'a rate such as `30/min/principal` (or session, agent, global)');

/** One of `words`, in any letter case. */
export function word<const T extends readonly [string, ...string[]]>(words: T): z.ZodType<T[number]> {
  return z.preprocess(
    (value) =>
      words.find((one) => typeof value === 'string' && one.toLowerCase() === value.trim().toLowerCase()) ??
      value,
    z.enum(words),
  );
}

/** A list, where one item may stand for a list of one. */
export function oneOrMore<T>(item: z.ZodType<T>): z.ZodType<T[]> {
  return z.union([z.array(item).min(1), item.transform((one) => [one])]);
}
