import type { Command } from 'commander';
import { command } from '../command.js';

export function register(program: Command): void {
  command(
    program,
    'schema',
    "Print the manifest's JSON Schema, for editors.",
    'schema > toolgate.schema.json',
  ).action(async () => {
    const { manifestJsonSchema } = await import('../../policy/manifest/schema.js');
    console.log(JSON.stringify(manifestJsonSchema(), null, 2));
  });
}
