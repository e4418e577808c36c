import { InvalidArgumentError, type Command } from 'commander';
import type { BacktestReport, Change } from '../../authoring/backtest.js';
import type { CallRecord } from '../../authoring/record.js';
import { describeVerdict } from '../../authoring/verdict.js';
import { parseDuration } from '../../policy/values/quantities.js';
import { command, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { print, table } from '../output.js';

const EXAMPLES = 3;

function since(text: string): string {
  if (!parseDuration(text)) throw new InvalidArgumentError('Give a duration such as 12h or 7d.');
  return text;
}

async function* recordsSince(period: string): AsyncGenerator<CallRecord> {
  // A busy gateway would otherwise never run out of new calls.
  const until = new Date().toISOString();
  let after: string | undefined;
  do {
    const { records, next } = await operator().request('listRecords', { since: period, after });
    yield* records;
    after = records.every((record) => record.judged_at > until) ? undefined : next;
  } while (after);
}

/** One row for each tool and outcome, with a count and the first few calls. */
function section<T extends { call: string; tool: string }>(
  title: string,
  items: T[],
  describe: (item: T) => string,
): string[] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = `${item.tool}: ${describe(item)}`;
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  const rows = [...groups].map(([what, group]) => [
    `  ${group.length}`,
    what,
    group
      .slice(0, EXAMPLES)
      .map(({ call }) => call)
      .join(' ') + (group.length > EXAMPLES ? ' …' : ''),
  ]);
  return rows.length > 0 ? [title, table(rows), ''] : [];
}

function inWords({
  calls,
  unchanged,
  looser,
  stricter,
  not_judged: unjudged,
  shadow,
}: BacktestReport): string {
  const side = (found: Change, which: 'before' | 'after'): string =>
    found.shadowed === which
      ? 'shadow'
      : `${describeVerdict(found[which])}${found.remembered === which ? ', remembered' : ''}`;
  const change = (found: Change): string =>
    `${side(found, 'before')} -> ${side(found, 'after')}${found.estimated ? ', on rebuilt counters' : ''}`;
  return [
    ...section('Looser', looser, change),
    ...section('Stricter', stricter, change),
    ...section('Not judged', unjudged, ({ lacking }) => `the record lacks ${lacking}`),
    ...section(
      'Shadow rules',
      shadow,
      ({ rule, would }) => `${rule} would ${would === 'error' ? 'fail' : would}`,
    ),
    `${calls} calls: ${unchanged} unchanged, ${looser.length} looser, ${stricter.length} stricter, ${unjudged.length} not judged.`,
  ].join('\n');
}

export function register(program: Command): void {
  command(
    program,
    'backtest <draft>',
    'Judge recorded calls again under a draft manifest, and list what gets looser and stricter. Nothing runs.',
    'backtest toolgate.new.yaml --since 7d',
  )
    .option('--since <duration>', 'how far back to go', since, '7d')
    .option('--strict', 'exit 1 if any call gets looser or cannot be judged')
    .action(async (draft: string, flags: JsonFlag & { since: string; strict?: boolean }) => {
      const [{ readManifest }, { compileOffline }, { backtest }] = await Promise.all([
        import('../../config/load.js'),
        import('../../authoring/upstream.js'),
        import('../../authoring/backtest.js'),
      ]);
      const loaded = await readManifest(draft, { allowUnset: true });
      const policy = compileOffline(loaded, {
        known: (await operator().request('listDiscovered', {})).tools,
      });
      const report = await backtest(policy, recordsSince(flags.since));
      print(flags, report, inWords);
      if (flags.strict && report.looser.length + report.not_judged.length > 0) process.exitCode = 1;
    });
}
