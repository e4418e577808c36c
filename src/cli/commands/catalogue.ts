import type { Command } from 'commander';
import type { Output } from '../../api/index.js';
import { hint } from '../../policy/values/suggest.js';
import { command, UsageError, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { print, table } from '../output.js';

type Entry = Output<'listCatalogue'>['tools'][number];

const PARTS = ['title', 'description', 'input_schema', 'output_schema', 'annotations'] as const;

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

function listing(entries: Entry[]): string {
  return table([['TOOL', 'ORIGIN', 'SIDE EFFECT', 'ROLES', 'UNDO', 'STATE'], ...entries.map(cells)]);
}

/** The servers that are not in good order, each with its cause. */
function troubles(servers: Output<'listCatalogue'>['servers'] = []): string {
  const rows = servers
    .filter(({ state }) => state !== 'up')
    .map(({ name, state, reason = 'it has listed no tool yet' }) => [
      name,
      state.replaceAll('_', ' '),
      reason,
    ]);
  return rows.length > 0 ? `\n\n${table([['SERVER', 'STATE', 'WHY'], ...rows])}` : '';
}

/** Each part that differs, as it is and as it would be. */
function change(tool: Entry): string {
  const { name, proposed } = tool;
  if (!proposed) return '';
  const rows = PARTS.flatMap((part) => {
    const [now = 'none', next = 'none'] = [tool, proposed].map((side) => JSON.stringify(side[part]));
    return now === next
      ? []
      : [
          [`${part}, accepted`, now],
          [`${part}, changed`, next],
        ];
  });
  return `\n\n${table(rows)}\nTo accept the change: toolgate catalogue ${name} --accept ${proposed.fingerprint}`;
}

async function show(name: string, flags: JsonFlag): Promise<void> {
  const { tools, servers } = await operator().catalogue();
  const trouble = troubles(servers?.filter((server) => name.startsWith(`${server.name}__`)));
  const tool = tools.find((entry) => entry.name === name);
  const names = tools.map((entry) => entry.name);
  if (!tool) throw new Error(`There is no tool \`${name}\`${hint(name, names)}${trouble}`);
  const { stringify } = await import('yaml');
  const policy = stringify({ description: tool.description, ...tool.policy }).trimEnd();
  print(flags, tool, () => `${listing([tool])}${trouble}\n\n${policy}${change(tool)}`);
}

export function register(program: Command): void {
  command(
    program,
    'catalogue [tool]',
    'List every tool, or show one with its policies and any change that waits for review.',
    'catalogue',
    'catalogue send_email',
  )
    .option(
      '--accept <fingerprint>',
      "accept the tool's changed definition, by the fingerprint shown with it",
    )
    .action(async (name: string | undefined, flags: JsonFlag & { accept?: string }) => {
      if (flags.accept !== undefined) {
        if (name === undefined) throw new UsageError('Name the tool whose change you accept.');
        const accepted = await operator().acceptTool(name, flags.accept);
        return print(flags, accepted, () => `Accepted the new definition of ${name}.`);
      }
      if (name !== undefined) return show(name, flags);
      print(flags, await operator().catalogue(), ({ tools, refused, servers }) => {
        const warning =
          refused && `\n\nThe manifest on disk was refused, so the one before it stays:\n${refused}`;
        return listing(tools) + troubles(servers) + (warning ?? '');
      });
    });
}
