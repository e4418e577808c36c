import type { Command } from 'commander';
import { command, type JsonFlag } from '../command.js';
import { operator } from '../operating.js';
import { printable } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'capture <session>',
    'Print a session, with its parents and children, as a scenario for `toolgate test`. It holds real data.',
    'capture ses_01a2b3 > refund.test.yaml',
  ).action(async (id: string, { json }: JsonFlag) => {
    const captured = await operator().request('captureSession', { id });
    console.log(json ? JSON.stringify(captured) : captured.yaml.trimEnd());
    for (const note of captured.left_out) console.error(printable(`left out: ${note}`));
  });
}
