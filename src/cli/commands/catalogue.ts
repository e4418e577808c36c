import type { Command } from 'commander';
import type { Output } from '../../client/api/index.js';
import { hint } from '../../policy/suggest.js';
import { command, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { print, table } from '../output.js';

type Entry = Output<'listCatalogue'>['tools'][number];

function cells({
  name,
  origin,
  side_effect,
  roles,
  undo = '',
  enabled,
  unavailable,
  proposed,
}: Entry): string[] {
  const state = !enabled ? 'switched off' : (unavailable ?? (proposed ? 'changed' : 'on'));
  return [name, origin, side_effect, roles.join(), undo, state];
}

export function register(program: Command): void {
  command(
    program,
    'catalogue [tool]',
    'List every tool, or show one with its policies.',
    'catalogue',
    'catalogue send_email',
  ).action(async (name: string | undefined, flags: JsonFlag) => {
    const catalogue = await operator().catalogue();
    const { tools, refused } = catalogue;
    const listing = (entries: Entry[]): string =>
      table([['TOOL', 'ORIGIN', 'SIDE EFFECT', 'ROLES', 'UNDO', 'STATE'], ...entries.map(cells)]);
    if (name === undefined) {
      const warning = refused
        ? `\n\nThe manifest on disk was refused, so the one before it stays:\n${refused}`
        : '';
      return print(flags, catalogue, () => listing(tools) + warning);
    }
    const tool = tools.find((entry) => entry.name === name);
    if (!tool)
      throw new Error(
        `There is no tool \`${name}\`${hint(
          name,
          tools.map((entry) => entry.name),
        )}`,
      );
    const { stringify } = await import('yaml');
    const { description, policy, proposed } = tool;
    print(
      flags,
      tool,
      () => `${listing([tool])}\n\n${stringify({ description, ...policy, proposed }).trimEnd()}`,
    );
  });
}
