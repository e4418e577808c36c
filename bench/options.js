import { resolve } from 'node:path';
import { parseArgs } from 'node:util';

export class UsageError extends Error {}

export const usage = (groups) => `Usage: npm run bench -- [options]

Measures Toolgate beside its baselines, on loopback, and prints each ratio beside its target.
It starts embedded servers, unless DATABASE_URL and TEMPORAL_ADDRESS are both set.

  --production      start Temporal's production server over Postgres (needs TEMPORAL_SERVER_DIR)
  --long            add the long groups
  --only NAMES      groups, cases or group.case, with commas: --only decide,latency.read,bare
  --scale N         multiply counts and durations, from 0.001 to 10 (default 1)
  --profile DIR     write V8 CPU profiles of Toolgate for each case; this slows it
  --json            print JSON, not Markdown
  --out FILE        also write the JSON to FILE, after each group
  --minutes N       give up after this long (default 15; 60 with a long group)
  --temporal-pid N  with servers of your own: whose CPU to report
  --postgres-pid N  likewise; its children are included

${groups.map(({ name, long, cases }) => `  ${name.padEnd(11)}${long ? '(long) ' : ''}${cases.join(', ')}`).join('\n')}

Exits 0 whether or not targets are met, 1 if a call had the wrong outcome, and 2 for wrong usage.`;

const OPTIONS = Object.fromEntries([
  ...['production', 'long', 'json', 'help'].map((name) => [name, { type: 'boolean' }]),
  ...['scale', 'profile', 'out', 'minutes', 'temporal-pid', 'postgres-pid'].map((name) => [
    name,
    { type: 'string' },
  ]),
  ['only', { type: 'string', multiple: true }],
]);

/** Each chosen group, with those of its cases that were asked for. A long group runs when it is named. */
function choose(groups, only, long) {
  if (!only) return groups.filter((group) => long || !group.long).map((group) => [group, group.cases]);
  const names = only.flatMap((list) => list.split(',')).map((name) => name.trim());
  const fits = (name, group, id) =>
    name === group.name || name === `${group.name}.${id}` || (name === id && (long || !group.long));
  const unknown = names.find(
    (name) => !groups.some((group) => group.cases.some((id) => fits(name, group, id))),
  );
  if (unknown !== undefined) throw new UsageError(`--only: \`${unknown}\` is not a group or a case`);
  return groups
    .map((group) => [group, group.cases.filter((id) => names.some((name) => fits(name, group, id)))])
    .filter(([, cases]) => cases.length > 0);
}

export function readOptions(args, groups) {
  let values;
  try {
    ({ values } = parseArgs({ args, options: OPTIONS }));
  } catch (error) {
    throw new UsageError(error.message);
  }
  const number = (name, least, most) => {
    if (values[name] === undefined) return undefined;
    const value = Number(values[name]);
    if (value >= least && value <= most) return value;
    throw new UsageError(`--${name} must be a number from ${least} to ${most}, not \`${values[name]}\``);
  };
  const path = (name) => values[name] && resolve(process.env.INIT_CWD ?? '.', values[name]);
  const chosen = choose(groups, values.only, values.long);
  return {
    ...values,
    chosen,
    profile: path('profile'),
    out: path('out'),
    scale: number('scale', 0.001, 10) ?? 1,
    minutes: number('minutes', 0.1, 1440) ?? (chosen.some(([group]) => group.long) ? 60 : 15),
    pids: { temporal: number('temporal-pid', 1, 2 ** 31), postgres: number('postgres-pid', 1, 2 ** 31) },
  };
}
