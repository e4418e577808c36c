import { z } from 'zod';
import { hostPattern } from '../arguments/guards/hosts.js';
import { duration, word } from '../values/quantities.js';

const UNITS = ['B', 'KB', 'MB', 'GB'];

/** Units are powers of 1024, whether written `MB`, `MiB` or `m`, as Docker reads them. */
function parseSize(text: string): number | undefined {
  const [, amount, prefix = ''] =
    /^(\d{1,12}(?:\.\d{1,3})?) ?(?:b|([kmg])(?:i?b?))$/i.exec(text.trim()) ?? [];
  return amount ? Math.round(Number(amount) * 1024 ** UNITS.indexOf(`${prefix}B`.toUpperCase())) : undefined;
}

export function formatSize(bytes: number): string {
  const power = UNITS.findLastIndex((_, index) => bytes % 1024 ** index === 0);
  return `${bytes / 1024 ** power}${UNITS[power]}`;
}

function size(least: string, most: string): z.ZodType<number, string> {
  const expected = `a size from \`${least}\` to \`${most}\``;
  return z.string({ error: `expected ${expected}, with its unit` }).transform((text, context) => {
    const bytes = parseSize(text) ?? NaN;
    if (bytes >= Number(parseSize(least)) && bytes <= Number(parseSize(most))) return bytes;
    context.addIssue({ code: 'custom', message: `\`${text.slice(0, 40)}\` is not ${expected}` });
    return z.NEVER;
  });
}

const settingsSchema = z.strictObject({
  /** `auto` is Docker when there is an `image`, and otherwise bubblewrap, then Docker. */
  engine: word(['auto', 'bubblewrap', 'docker']).default('auto'),
  image: z
    .string()
    .regex(/^\w[\w./:@-]*$/, 'expected a Docker image such as `python:3.13-slim`')
    .optional(),
  /** Bytes, over all processes. */
  memory: size('16MB', '1024GB').prefault('512MB'),
  /** Milliseconds of processor time, over all processes. */
  cpu: duration.prefault('30s'),
  /** Processes and threads alive at one time. */
  processes: z.int().min(1).max(4096).default(128),
  /** Bytes of standard output and standard error together. */
  output: size('1B', '16MB').prefault('1MB'),
  /** Bytes in the temporary folder. */
  temp: size('4KB', '1024GB').prefault('64MB'),
  read: z
    .array(z.string().regex(/^[^~\0][^\0]*$/, 'expected a path such as `./data`, with no `~`'))
    .default([]),
  hosts: z.array(hostPattern).default([]),
});
export type SandboxSettings = z.output<typeof settingsSchema>;
export type Sandbox = 'none' | SandboxSettings;

// Not a union: its error would be "invalid input", and not which key is wrong and why.
export const sandboxSchema: z.ZodType<Sandbox> = z.unknown().transform((value, context): Sandbox => {
  if (value === 'none') return value;
  if (typeof value !== 'object' || value === null) {
    context.addIssue({ code: 'custom', message: 'expected `none`, or settings such as `{ memory: 256MB }`' });
    return z.NEVER;
  }
  const parsed = settingsSchema.safeParse(value);
  if (!parsed.success) {
    for (const issue of parsed.error.issues) context.addIssue({ ...issue });
    return z.NEVER;
  }
  if (parsed.data.engine === 'bubblewrap' && parsed.data.image) {
    const message = 'bubblewrap runs no image; remove `image`, or say `engine: docker`';
    context.addIssue({ code: 'custom', path: ['image'], message });
  }
  return parsed.data;
});
