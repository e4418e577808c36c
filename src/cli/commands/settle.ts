import { Argument, type Command } from 'commander';
import { parseExact } from '../../policy/values/exact-json.js';
import { MAX_ARGUMENT_DEPTH } from '../../policy/values/size-limits.js';
import { command, UsageError, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { describeCall, print } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'settle <call>',
    'Record what became of a call, or of its undo, that is in doubt.',
    `settle call_01a2b3 succeeded --result '{"refund_id":7}'`,
  )
    .addArgument(new Argument('<outcome>', 'whether it took effect').choices(['succeeded', 'failed']))
    .option('--result <json>', 'what the tool would have returned, for its undo to read')
    .option('--comment <text>', 'how you found out')
    .action(
      async (
        id: string,
        outcome: 'succeeded' | 'failed',
        flags: JsonFlag & { result?: string; comment?: string },
      ) => {
        const result = parseExact(flags.result ?? 'null', MAX_ARGUMENT_DEPTH);
        if (!result.ok) throw new UsageError(`--result cannot be read: ${result.problem}.`);
        const finding = { outcome, result: result.value, comment: flags.comment };
        print(flags, await operator().settle(id, finding), describeCall);
      },
    );
}
