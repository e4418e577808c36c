import { z } from 'zod';
import { emailPattern, emailsAllowed } from './guards/emails.js';
import { hostPattern, urlAllowed } from './guards/hosts.js';
import { anchor, pathProblem, reachesAny, readingsOf, type RealPaths } from './guards/paths.js';
import { isObject, type Json, type JsonObject } from '../values/json.js';
import { oneOrMore } from '../values/quantities.js';

export { urlAllowed };

const folder = z.string().regex(/^[^~*\0][^*\0]*$/, 'expected a folder such as `./docs`, with no `~` or `*`');

const guardSchema = z
  .strictObject({
    inside: oneOrMore(folder).optional(),
    hosts: oneOrMore(hostPattern).optional(),
    emails: oneOrMore(emailPattern).optional(),
    no_shell: z.boolean().optional(),
    no_env: z.boolean().optional(),
    no_policy: z.boolean().optional(),
  })
  .refine(({ no_policy, inside }) => !no_policy || inside, { error: '`no_policy` goes with `inside`' })
  .refine((guard) => Object.values(guard).some(Boolean), {
    error: 'this guard checks nothing; give it `inside`, `hosts`, `emails`, `no_shell` or `no_env`',
  });
type Guard = z.output<typeof guardSchema>;
/** `and` has the guards that other entries put on the same argument. Each must pass. */
type JoinedGuard = Guard & { and?: Guard[] };

export const argumentGuardsSchema = z.record(
  z.string().regex(/^[^.[\]*]+(\.[^.[\]*]+)*$/, 'expected an argument, or a dotted path such as `file.path`'),
  guardSchema,
);
export type ArgumentGuards = Record<string, JoinedGuard>;

/** Guards that hold when all of these do. */
export function joinGuards(all: ArgumentGuards[]): ArgumentGuards {
  const joined = new Map<string, JoinedGuard>();
  for (const [path, guard] of all.flatMap((guards) => Object.entries(guards))) {
    const earlier = joined.get(path);
    joined.set(path, earlier ? { ...guard, ...earlier, and: [...(earlier.and ?? []), guard] } : guard);
  }
  return Object.fromEntries(joined);
}

function eachGuard(guards: ArgumentGuards): [string, Guard][] {
  return Object.entries(guards).flatMap(([path, { and = [], ...guard }]) =>
    [guard, ...and].map((one): [string, Guard] => [path, one]),
  );
}

export interface GuardViolation {
  /** Such as `to[1]` or `file.path`. */
  argument: string;
  /** The manifest key that refused it, such as `inside`. */
  guard: string;
  message: string;
}

// Each path is looked up on disk and the address parser is slow, so one call must not bring a megabyte.
const MAX_PATHS = 1000;
const MAX_ADDRESS_TEXT = 10_000;
const SHELL_SYNTAX = /[;&|`$<>(){}[\]*?!~#\\'"\p{Cc}]/u;
const ENCODED_LETTER =
  /%(?!cd)[cd][\da-f]%[89ab][\da-f]|%e[\da-f](?:%[89ab][\da-f]){2}|%f[0-4](?:%[89ab][\da-f]){3}/gi;
// `%E9%20` is percent-encoding too, in an older code page. Of Windows' own variables, only `CD` looks like that.
const ENVIRONMENT_REFERENCE =
  /\$[a-z_{]|%(?!(?!cd)[\da-f]{2}%[\da-f]{2})[a-z_]\w*(?::[^%\s]{0,64})?%|\b(?:process\.env|os\.environ|getenv)\b|\/environ\b/i;

type Change = (value: Json, argument: string) => Json;

/** A copy of `value` with `change` applied to all that the dotted path `rest` reaches, through any lists. */
function visit(value: Json, rest: string, argument: string, change: Change): Json {
  if (Array.isArray(value)) return value.map((item, at) => visit(item, rest, `${argument}[${at}]`, change));
  if (rest === '') return change(value, argument);
  if (value === null) return value;
  // Text where an object belongs may be JSON that the tool would parse, so it must not pass as "absent".
  if (!isObject(value)) return change(null, `${argument}.${rest}`);
  const entries = Object.entries(value).map(([key, item]): [string, Json] => {
    if (rest !== key && !rest.startsWith(`${key}.`)) return [key, item];
    return [key, visit(item, rest.slice(key.length + 1), argument ? `${argument}.${key}` : key, change)];
  });
  return Object.fromEntries(entries);
}

function valuesAt(args: JsonObject, path: string): { argument: string; value: Json }[] {
  const found: { argument: string; value: Json }[] = [];
  visit(args, path, '', (value, argument) => {
    found.push({ argument, value });
    return value;
  });
  return found;
}

function excessIn(values: { value: Json }[], guard: Guard): [keyof Guard, string] | undefined {
  if (guard.inside && values.length > MAX_PATHS) return ['inside', `must not hold over ${MAX_PATHS} items`];
  const length = values.reduce((sum, { value }) => sum + (typeof value === 'string' ? value.length : 0), 0);
  if (guard.emails && length > MAX_ADDRESS_TEXT) {
    return ['emails', `must not hold over ${MAX_ADDRESS_TEXT} characters of addresses`];
  }
  return undefined;
}

function problemWith(
  text: string,
  guard: Guard,
  baseDir: string,
  realPaths: RealPaths,
  policyPaths: string[],
): [keyof Guard, string] | undefined {
  if (guard.no_shell && SHELL_SYNTAX.test(text)) {
    return ['no_shell', 'must not hold a line break or any of ; & | ` $ < > ( ) { } [ ] * ? ! ~ # \\ \' "'];
  }
  // `caf%C3%A9s%20` names no variable `A9s`. The `%` stays, since it may close a variable before it.
  if (guard.no_env && ENVIRONMENT_REFERENCE.test(text.replace(ENCODED_LETTER, '%20'))) {
    return ['no_env', 'must not refer to an environment variable; give the value itself'];
  }
  if (guard.hosts && !urlAllowed(text, guard.hosts)) {
    return ['hosts', `must be a full http or https URL, with no user name, on: ${guard.hosts.join(', ')}`];
  }
  if (guard.emails && !emailsAllowed(text, guard.emails)) {
    return ['emails', `must hold only well-formed email addresses that match: ${guard.emails.join(', ')}`];
  }
  const problem = guard.inside && pathProblem(text, guard.inside, baseDir, realPaths);
  if (problem) return ['inside', problem];
  return guard.no_policy && reachesAny(text, policyPaths, baseDir, realPaths)
    ? ['no_policy', "must not be one of Toolgate's own files, or a folder that holds one"]
    : undefined;
}

/** The absolute paths whose real location `checkArgumentGuards` needs. Look each up with `realPathOf`. */
export function pathsToResolve(guards: ArgumentGuards, args: JsonObject, baseDir: string): string[] {
  const paths = eachGuard(guards).flatMap(([path, { inside }]) => {
    const values = inside ? valuesAt(args, path) : [];
    if (!inside || values.length > MAX_PATHS) return [];
    const readings = values.flatMap(({ value }) =>
      typeof value === 'string' ? (readingsOf(value, baseDir) ?? []) : [],
    );
    return readings.length > 0 ? [...inside.map((name) => anchor(name, baseDir)), ...readings] : [];
  });
  return [...new Set(paths)];
}

/** The first argument that a guard refuses. A path that `realPaths` lacks is refused. */
export function checkArgumentGuards(
  guards: ArgumentGuards,
  args: JsonObject,
  baseDir: string,
  realPaths: RealPaths,
  policyPaths: string[] = [],
): GuardViolation | undefined {
  for (const [path, guard] of eachGuard(guards)) {
    const values = valuesAt(args, path);
    const excess = excessIn(values, guard);
    if (excess) return { argument: path, guard: excess[0], message: `\`${path}\` ${excess[1]}.` };
    for (const { argument, value } of values) {
      const problem =
        typeof value === 'string'
          ? problemWith(value, guard, baseDir, realPaths, policyPaths)
          : ([Object.entries(guard).find(([, on]) => on)?.[0] ?? 'inside', 'must be text'] as const);
      if (problem) return { argument, guard: problem[0], message: `\`${argument}\` ${problem[1]}.` };
    }
  }
  return undefined;
}

/**
 * The arguments with each guarded path made absolute. A tool that does not start in `baseDir` must be given
 * these, or it would open another file than the one that was checked.
 */
export function withAbsolutePaths(guards: ArgumentGuards, args: JsonObject, baseDir: string): JsonObject {
  const absolute: Change = (value) => (typeof value === 'string' ? anchor(value, baseDir) : value);
  return Object.entries(guards)
    .filter(([, guard]) => guard.inside)
    .reduce((changed, [path]) => visit(changed, path, '', absolute) as JsonObject, args);
}
