import { InvalidArgumentError, type Command } from 'commander';
import { parseDuration } from '../../policy/values/quantities.js';
import { command, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { print } from '../output.js';

function age(text: string): string {
  if (!parseDuration(text)) throw new InvalidArgumentError('Give an age such as 90d.');
  return text;
}

export function register(program: Command): void {
  command(
    program,
    'prune',
    'Delete old calls, sessions, alerts and audit rows for good. Keeps what is open, in doubt or still needed. Needs the admin token.',
    'prune --older-than 90d --dry-run',
    'prune --older-than 90d',
  )
    .requiredOption('--older-than <age>', 'how much to keep, such as 90d', age)
    .option('--dry-run', 'only count what would be deleted')
    .action(async (flags: JsonFlag & { olderThan: string; dryRun?: boolean }) => {
      const report = await operator().prune({ older_than: flags.olderThan, dry_run: flags.dryRun });
      print(flags, report, ({ before, removed: { calls, sessions, alerts, audit_rows }, problems }) =>
        [
          `${flags.dryRun ? 'Would delete' : 'Deleted'} from before ${before}:`,
          `  calls ${calls}, sessions ${sessions}, alerts ${alerts}, audit rows ${audit_rows}`,
          ...problems.map(({ message }) => `${message} It was left as it is; run \`toolgate audit verify\`.`),
        ].join('\n'),
      );
      if (report.problems.length > 0) process.exitCode = 1;
    });
}
