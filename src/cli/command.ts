import { InvalidArgumentError, Option, type Command } from 'commander';

/** Wrong usage: the exit status is 2. */
export class UsageError extends Error {
  readonly code = 'usage';
}

export interface JsonFlag {
  json?: boolean;
}

/** A command with what all of them have: `--json`, and an example in its help. */
export function command(
  parent: Command,
  usage: string,
  description: string,
  ...examples: [string, ...string[]]
): Command {
  return parent
    .command(usage)
    .description(description)
    .option('--json', 'print JSON')
    .addHelpText('after', `\nExample:\n${examples.map((example) => `  toolgate ${example}`).join('\n')}`);
}

export function configOption(): Option {
  return new Option('-c, --config <file>', 'the manifest').default('toolgate.yaml');
}

export function port(text: string): number {
  if (!/^\d{1,5}$/.test(text) || Number(text) > 65535)
    throw new InvalidArgumentError('Give a port from 0 to 65535.');
  return Number(text);
}

export function count(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}

export function list(text: string, earlier: string[] = []): string[] {
  return [
    ...earlier,
    ...text
      .split(',')
      .map((item) => item.trim())
      .filter(Boolean),
  ];
}
