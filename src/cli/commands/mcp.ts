import { InvalidArgumentError, type Command } from 'commander';
import { command, UsageError } from '../command.js';
import { findGateway } from '../gateway.js';
import { sessionFor, withSessionOptions, type SessionFlags } from '../session.js';

interface Flags extends SessionFlags {
  wait?: string;
  dir?: string;
}

function wait(text: string): string {
  if (!/^(0|\d+(ms|s|m))$/.test(text)) throw new InvalidArgumentError('Give a duration such as 25s.');
  return text;
}

export function register(program: Command): void {
  withSessionOptions(
    command(
      program,
      'mcp',
      "Serve a session's tools to an MCP client on standard input and output, through a running gateway.",
      'mcp --role agent --principal me --dir ~/my-project',
    ),
  )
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
      const session = await sessionFor(gateway, flags);
      // This tries the token now: a client shows why a server would not start more readily than why a request failed.
      await session.identify();
      const url = new URL(`${gateway.url.replace(/\/+$/, '')}/mcp`);
      if (flags.wait) url.searchParams.set('wait', flags.wait);
      const { bridgeStdio } = await import('../../gateway/mcp/stdio.js');
      await bridgeStdio({ url, token: session.token, input: process.stdin, output: process.stdout });
    });
}
