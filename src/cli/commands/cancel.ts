import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { describeCall, print } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'cancel <call>',
    'Withdraw a call that has not run. Exits 1 if it is too late.',
    'cancel call_01a2b3',
  ).action(async (id: string, flags: JsonFlag) => print(flags, await operator().cancel(id), describeCall));
}
