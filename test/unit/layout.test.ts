import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { ROOT } from '../support/project.js';

test('no file under src/activities imports itself through others, even for a type', () => {
  const folder = join(ROOT, 'src/activities');
  const files = readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => join(folder, name));
  const left = new Map(
    files.map((file) => [
      file,
      ts
        .preProcessFile(readFileSync(file, 'utf8'))
        .importedFiles.map(({ fileName }) => join(dirname(file), fileName.replace(/\.js$/, '.ts'))),
    ]),
  );
  // Whatever cannot be peeled off as a leaf is in a cycle, or leads to one.
  for (let size = 0; size !== left.size;) {
    size = left.size;
    for (const [file, imports] of left) if (!imports.some((other) => left.has(other))) left.delete(file);
  }
  expect([files.length > 0, [...left.keys()]]).toEqual([true, []]);
});
