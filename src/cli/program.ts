import { readdirSync } from 'node:fs';
import { Command } from 'commander';
import { version } from '../version.js';

/** Each file in commands/ exports `register`, and loads what is heavy only when it runs. */
export async function createProgram(): Promise<Command> {
  const program = new Command('toolgate')
    .description("A guardrail for AI agents' tool calls.")
    .version(version)
    .exitOverride()
    .showHelpAfterError('Add --help for usage and an example.');
  const files = readdirSync(new URL('./commands', import.meta.url)).filter((file) =>
    /^[\w-]+\.[jt]s$/.test(file),
  );
  for (const file of files.sort()) {
    const { register } = (await import(`./commands/${file}`)) as { register: (program: Command) => void };
    register(program);
  }
  return program;
}
