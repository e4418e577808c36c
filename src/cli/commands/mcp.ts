import { InvalidArgumentError, Option, type Command } from 'commander';
import { parseDuration } from '../../policy/values/quantities.js';
import { command, UsageError } from '../command.js';
import { findGateway, type Connected } from '../gateway.js';
import { sessionFor, withSessionOptions, type SessionFlags } from '../session.js';

interface Flags extends SessionFlags {
  wait?: string;
  dir?: string;
  structured?: string;
}

const DEFAULT_TTL = '12h';
const LONGEST_BETWEEN_RENEWALS_MS = 3_600_000;

function wait(text: string): string {
  if (!/^(0|\d+(ms|s|m))$/.test(text)) throw new InvalidArgumentError('Give a duration such as 25s.');
  return text;
}

async function relay(flags: Flags): Promise<void> {
  let gateway = findGateway();
  const session = await sessionFor(gateway, flags);
  // This tries the token now: a client shows why a server would not start more readily than why a request failed.
  const id = await session.identify();

  const find = (): Connected => {
    try {
      return (gateway = findGateway());
    } catch {
      // A `dev` that is restarting has left no address yet.
      return gateway;
    }
  };
  const locate = (): URL => {
    const url = new URL(`${find().url.replace(/\/+$/, '')}/mcp`);
    for (const key of ['wait', 'structured'] as const) if (flags[key]) url.searchParams.set(key, flags[key]);
    return url;
  };
  // The same session and never a new one, which would start with no labels.
  const { ttl = DEFAULT_TTL } = flags;
  const renew = async (): Promise<void> => {
    const { toolgate, token } = find();
    await toolgate.issuer(token).renewSession(id, ttl);
  };
  const isOwn = session.token !== gateway.token;
  // Ahead of time too, so that a call which waits for approval does not outlive its session.
  const every = Math.max(1000, Math.min((parseDuration(ttl) ?? 0) / 2, LONGEST_BETWEEN_RENEWALS_MS));
  if (isOwn) setInterval(() => void renew().catch(() => undefined), every).unref();

  const { bridgeStdio } = await import('../../gateway/mcp/stdio.js');
  const streams = { input: process.stdin, output: process.stdout };
  await bridgeStdio({ locate, renew: isOwn ? renew : undefined, token: session.token, ...streams });
}

export function register(program: Command): void {
  withSessionOptions(
    command(
      program,
      'mcp',
      "Serve a session's tools to an MCP client on standard input and output, through a running gateway.",
      'mcp --role agent --principal trial-user --structured safe --dir ~/my-project',
    ),
  )
    .option('--ttl <duration>', `renewed while this runs, for this long at a time (default: ${DEFAULT_TTL})`)
    .option(
      '--wait <duration>',
      'hold a call this long before it is answered as pending (default: 25s)',
      wait,
    )
    .addOption(
      new Option(
        '--structured <results>',
        'which results keep their structuredContent (default: all)',
      ).choices(['all', 'safe']),
    )
    .option('--dir <folder>', 'the folder in which `toolgate dev` runs (default: this one)')
    .action(async (flags: Flags) => {
      try {
        if (flags.dir) process.chdir(flags.dir);
      } catch {
        throw new UsageError(`--dir: there is no folder ${flags.dir}.`);
      }
      await relay(flags);
    });
}
