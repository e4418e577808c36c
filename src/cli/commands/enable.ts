import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator, switchTarget, withSwitchOptions, type SwitchFlags } from '../operating.js';
import { print } from '../output.js';

export function register(program: Command): void {
  withSwitchOptions(
    command(
      program,
      'enable [tool]',
      "Switch a tool, an agent or a session back on. For a session, also lift the loop breaker's suspensions.",
      'enable send_email',
      'enable --session ses_01a2b3',
    ),
  ).action(async (tool: string | undefined, flags: JsonFlag & SwitchFlags) => {
    const target = switchTarget(tool, flags);
    const off = await operator().switches();
    const wasOff =
      flags.session || off.some(({ kind, name }) => kind in target && name === (tool ?? flags.agent));
    print(flags, await operator().enable(target), ({ name }) =>
      wasOff
        ? `${name} is switched on.`
        : `${name} was not switched off. \`toolgate switches\` lists what is.`,
    );
  });
}
