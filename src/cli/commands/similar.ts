import type { Command } from 'commander';
import { command, count, type JsonFlag } from '../command.js';
import { CALL_HEADINGS, callCells, operator } from '../operating.js';
import { print, table } from '../output.js';

export function register(program: Command): void {
  command(program, 'similar <call>', 'Find calls like this one, the most alike first.', 'similar call_01a2b3')
    .option('--limit <n>', 'how many to show, up to 100', count, 20)
    .action(async (id: string, flags: JsonFlag & { limit: number }) => {
      const calls = await operator().similar(id, flags.limit);
      const rows = calls.map((call) => [call.score.toFixed(2), call.shared.join(), ...callCells(call)]);
      print(flags, { calls }, () =>
        rows.length > 0
          ? table([['SCORE', 'SHARES', ...CALL_HEADINGS], ...rows])
          : 'No other call is like it.',
      );
    });
}
