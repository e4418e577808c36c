import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator, shortTime } from '../operating.js';
import { print, table } from '../output.js';

export function register(program: Command): void {
  command(program, 'switches', 'List what is switched off.', 'switches').action(async (flags: JsonFlag) => {
    const switches = await operator().switches();
    const rows = switches.map(({ kind, name, by, at, until, reason = '' }) => {
      return [kind, name, `by ${by}`, shortTime(at) + (until ? ` until ${shortTime(until)}` : ''), reason];
    });
    print(flags, { switches }, () => table(rows) || 'Nothing is switched off.');
  });
}
