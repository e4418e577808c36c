import type { Command } from 'commander';
import type { Session } from '../../client/session.js';
import { command, list, UsageError, type JsonFlag } from '../command.js';
import { findGateway } from '../gateway.js';
import { describeCall, print } from '../output.js';

interface Flags extends JsonFlag {
  role?: string;
  principal?: string;
  agent?: string;
  scopes?: string[];
  key?: string;
  reason?: string;
  dryRun?: boolean;
  wait?: string;
}

async function sessionFor({ role, principal, agent, scopes, key }: Flags): Promise<Session> {
  const { toolgate, token } = findGateway();
  if (token.startsWith('tgs_')) {
    if (role || principal || agent || scopes)
      throw new UsageError('TOOLGATE_TOKEN is a session token, which already has its role and principal.');
    return toolgate.session(token);
  }
  if (!role || !principal)
    throw new UsageError(
      'Give --role and --principal to open a session, or put a session token in TOOLGATE_TOKEN.',
    );
  if (key)
    throw new UsageError(
      'A key holds only within one session, and --role opens a new one. Put a session token in TOOLGATE_TOKEN.',
    );
  return toolgate.issuer(token).createSession({ role, principal: { id: principal }, agent, scopes });
}

export function register(program: Command): void {
  command(
    program,
    'call <tool> [args]',
    'Call a tool as an agent would. Exits 1 if it is refused or fails.',
    `call get_order '{"order_id":"A-1"}' --role support --principal customer-1`,
  )
    .option('--role <role>', 'open a session with this role')
    .option('--principal <id>', 'for this user')
    .option('--agent <name>', 'as this agent')
    .option('--scopes <scopes>', 'with these scopes', list)
    .option('--key <key>', 'an idempotency key')
    .option('--reason <text>', 'why, for the approver')
    .option('--dry-run', 'only preview')
    .option('--wait <duration>', 'wait this long for an approval')
    .action(async (tool: string, args: string | undefined, flags: Flags) => {
      const session = await sessionFor(flags);
      const started = await session.call(tool, args, {
        idempotencyKey: flags.key,
        reason: flags.reason,
        dryRun: flags.dryRun,
      });
      const call = flags.wait ? await session.wait(started, { timeout: flags.wait }) : started;
      print(flags, call, describeCall);
      if (!['succeeded', 'previewed', 'pending_approval'].includes(call.status)) process.exitCode = 1;
    });
}
