import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator, switchTarget, withSwitchOptions, type SwitchFlags } from '../operating.js';
import { print } from '../output.js';

export function register(program: Command): void {
  withSwitchOptions(
    command(
      program,
      'disable [tool]',
      'Switch off a tool, an agent or a session, and stop its waiting calls.',
      'disable send_email --reason "mail loop"',
      'disable --agent researcher',
    ),
  )
    .option('--reason <text>', 'a note for other operators; no agent sees it')
    .action(async (tool: string | undefined, flags: JsonFlag & SwitchFlags & { reason?: string }) => {
      const target = switchTarget(tool, flags);
      const switched = await operator().disable(target, flags.reason);
      // Any name can be an agent's, and in an incident a misspelt one must not look like success.
      if (flags.agent && (await operator().search({ agent: flags.agent, limit: 1 }).next()).done)
        console.error('No call on record was made by an agent of this name. Check its spelling.');
      print(flags, switched, ({ name }) => `${name} is switched off.`);
    });
}
