import { Option, type Command } from 'commander';
import type { Admin } from '../../client/issuer.js';
import { command, list, type JsonFlag } from '../command.js';
import { findGateway } from '../gateway.js';
import { print, table } from '../output.js';

function admin(): Admin {
  const { toolgate, token } = findGateway();
  return toolgate.admin(token);
}

export function register(program: Command): void {
  const example = 'keys create finance-lead --kind approver --groups finance --ttl 90d';
  const keys = command(program, 'keys', 'Make, list and revoke keys. Needs the admin token.', example);

  command(keys, 'create <name>', 'Make a key. Its token is shown once.', example)
    .addOption(
      new Option('--kind <kind>', 'what it is for')
        .choices(['issuer', 'approver', 'operator'])
        .makeOptionMandatory(),
    )
    .option('--groups <groups>', 'approver groups, separated by commas', list)
    .option('--ttl <duration>', 'how long it lasts (default: until it is revoked)')
    .action(async (name: string, _, self: Command) => {
      const flags = self.optsWithGlobals<
        JsonFlag & { kind: 'issuer' | 'approver' | 'operator'; groups?: string[]; ttl?: string }
      >();
      const key = await admin().createKey({ name, kind: flags.kind, groups: flags.groups, ttl: flags.ttl });
      print(flags, key, ({ id, token }) =>
        table([
          ['Key', id],
          ['Token', token],
        ]),
      );
    });

  command(keys, 'list', 'List keys.', 'keys list').action(async (_, self: Command) => {
    const all = await admin().keys();
    const rows = all.map(({ id, name, kind, groups, expires_at, revoked_at }) => [
      id,
      name,
      kind,
      groups.join(),
      revoked_at ? 'revoked' : expires_at ? `until ${expires_at}` : '',
    ]);
    print(self.optsWithGlobals(), { keys: all }, () => table(rows) || 'There are no keys.');
  });

  command(keys, 'revoke <id>', 'Revoke a key at once.', 'keys revoke key_01a2b3').action(
    async (id: string, _, self: Command) => {
      print(self.optsWithGlobals(), await admin().revokeKey(id), ({ name }) => `Revoked the key of ${name}.`);
    },
  );
}
