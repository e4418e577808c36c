import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { print, table } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'rollback <session-or-call>',
    'Undo a call, or a session and its children. Exits 1 if anything is left in place.',
    'rollback ses_01a2b3 --plan',
    'rollback ses_01a2b3',
  )
    .option('--plan', 'only show what would be undone')
    .option('--force', 'also undo calls whose records have changed since, and overwrite those changes')
    .action(async (id: string, flags: JsonFlag & { plan?: boolean; force?: boolean }) => {
      const target = id.startsWith('call_') ? { call: id } : { session: id };
      const plan = await operator().planRollback(target);
      const fate = ({ undo, reason, needs_force: needsForce }: (typeof plan.steps)[number]): string => {
        if (!needsForce) return undo ? `undo by ${undo}` : `cannot be undone: ${reason}`;
        return `${flags.force ? 'undo by force, though' : 'will be left:'} ${reason}`;
      };
      const rows = plan.steps.map((step) => [
        step.call,
        step.tool,
        fate(step) + (step.note ? ` (${step.note})` : ''),
      ]);
      const planned = table(rows) || 'There is nothing to undo.';
      if (flags.plan) return print(flags, plan, () => planned);

      if (!flags.json) print(flags, plan, () => `${planned}\n`);
      const report = await operator().rollback(target, { force: flags.force });
      const left = [...report.failed, ...report.not_undoable];
      print(flags, report, () =>
        [
          `${report.undone.length} undone, ${left.length} left in place.`,
          ...left.map((call) => `${call}  ${report.reasons[call]}`),
          ...(report.needs_force?.length
            ? ['To overwrite a later change, roll its call back with --force.']
            : []),
        ].join('\n'),
      );
      if (left.length > 0) process.exitCode = 1;
    });
}
