import { createRequire } from 'node:module';

/** Toolgate's own version. package.json is one folder up from both src/ and dist/. */
export const { version } = createRequire(import.meta.url)('../package.json') as { version: string };
