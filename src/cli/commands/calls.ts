import { Option, type Command } from 'commander';
import type { Input } from '../../api/index.js';
import { STATUSES } from '../../policy/call/call.js';
import { command, count, UsageError, type JsonFlag } from '../command.js';
import { CALL_HEADINGS, callCells, firstPage, howToGoOn, operator, timeOption } from '../operating.js';
import { print, table } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'calls',
    'Search calls, newest first.',
    'calls --tool send_email --since 2h',
    'calls --value INV-1042',
    'calls --status in_doubt',
  )
    .option('--tool <name>', 'calls to this tool')
    .option('--principal <id>', 'calls made for this principal')
    .option('--agent <name>', 'calls made by this agent')
    .option('--session <id>', 'calls of this session and its children')
    .addOption(new Option('--status <status>', 'calls that have this status now').choices(STATUSES))
    .addOption(
      new Option('--undo <state>', 'calls whose undo needs a person').choices(['failed', 'in_doubt']),
    )
    .option('--value <text>', 'calls with this whole value in their arguments, in any letter case')
    .option('--argument <name>', 'look for --value in this argument only')
    .addOption(timeOption('since'))
    .addOption(timeOption('until'))
    .option('--limit <n>', 'how many to show', count, 50)
    .option('--after <call>', 'start after this call')
    .action(async ({ json, limit, ...filter }: JsonFlag & Input<'searchCalls'> & { limit: number }) => {
      if (filter.argument !== undefined && filter.value === undefined)
        throw new UsageError('--argument needs --value.');
      const { items: calls, next } = await firstPage(limit, (size) =>
        operator().search({ ...filter, limit: size }),
      );
      print({ json }, { calls, next }, () => {
        if (calls.length === 0) return 'No call matches.';
        return table([CALL_HEADINGS, ...calls.map(callCells)]) + howToGoOn(next);
      });
    });
}
