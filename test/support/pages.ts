import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './project.js';

export const read = (name) => readFileSync(join(ROOT, name), 'utf8');
const inFolder = (folder) =>
  readdirSync(join(ROOT, folder), { recursive: true }).map((name) => join(folder, name));
export const PAGES = ['README.md', 'CONTRIBUTING.md', ...inFolder('docs'), ...inFolder('examples')].filter(
  (name) => name.endsWith('.md') && !name.includes('/.venv/'),
);

export const blocks = (language) =>
  PAGES.flatMap((page) =>
    [...read(page).matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map(
      ([, code], index) => [`${page} ${index + 1}`, code],
    ),
  );
