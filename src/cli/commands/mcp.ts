import { InvalidArgumentError, type Command } from 'commander';
import { command, list, UsageError } from '../command.js';
import { findGateway, type Connected } from '../gateway.js';

interface Flags {
  role?: string;
  principal?: string;
  agent?: string;
  scopes?: string[];
  ttl?: string;
  wait?: string;
  dir?: string;
}

async function sessionToken({ toolgate, token }: Connected, flags: Flags): Promise<string> {
  const { role, principal, agent, scopes, ttl } = flags;
  if (token.startsWith('tgs_')) {
    if (role || principal || agent || scopes || ttl)
      throw new UsageError('TOOLGATE_TOKEN is a session token, which already has its role and principal.');
    // A client shows why a server would not start more readily than why a request failed.
    await toolgate.session(token).identify();
    return token;
  }
  if (!role || !principal)
    throw new UsageError(
      'Give --role and --principal to open a session, or put a session token in TOOLGATE_TOKEN.',
    );
  return (
    await toolgate.issuer(token).createSession({ role, principal: { id: principal }, agent, scopes, ttl })
  ).token;
}

function wait(text: string): string {
  if (!/^(0|\d+(ms|s|m))$/.test(text)) throw new InvalidArgumentError('Give a duration such as 25s.');
  return text;
}

export function register(program: Command): void {
  command(
    program,
    'mcp',
    "Serve a session's tools to an MCP client on standard input and output, through a running gateway.",
    'mcp --role agent --principal me --dir ~/my-project',
  )
    .option('--role <role>', 'open a session with this role')
    .option('--principal <id>', 'for this user')
    .option('--agent <name>', 'as this agent')
    .option('--scopes <scopes>', 'with these scopes', list)
    .option('--ttl <duration>', 'for this long (default: 12h)')
    .option(
      '--wait <duration>',
      'hold a call this long before it is answered as pending (default: 25s)',
      wait,
    )
    .option('--dir <folder>', 'the folder in which `toolgate dev` runs (default: this one)')
    .action(async (flags: Flags) => {
      try {
        if (flags.dir) process.chdir(flags.dir);
      } catch {
        throw new UsageError(`--dir: there is no folder ${flags.dir}.`);
      }
      const gateway = findGateway();
      const token = await sessionToken(gateway, flags);
      const url = new URL(`${gateway.url.replace(/\/+$/, '')}/mcp`);
      if (flags.wait) url.searchParams.set('wait', flags.wait);
      const { bridgeStdio } = await import('../../gateway/mcp/stdio.js');
      await bridgeStdio({ url, token, input: process.stdin, output: process.stdout });
    });
}
