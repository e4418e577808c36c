#!/usr/bin/env node
import { CommanderError } from 'commander';
import { UsageError } from './command.js';
import { printable } from './output.js';
import { createProgram } from './program.js';

process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

try {
  await (await createProgram()).parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    const { message, code = 'failed' } = error as Error & { code?: string };
    console.error(printable(message));
    if (process.argv.includes('--json')) console.log(JSON.stringify({ error: { code, message } }));
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}
// A manifest's module may hold a connection open, which must not keep a finished command alive.
process.stdout.write('', () => process.stderr.write('', () => process.exit()));
