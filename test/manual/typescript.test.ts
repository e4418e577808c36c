import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import ts from 'typescript';
import { blocks, read } from '../support/pages.js';
import { ROOT } from '../support/project.js';

test('the TypeScript in the docs compiles in strict mode', () => {
  const dir = mkdtempSync(join(tmpdir(), 'toolgate-docs-'));
  const entries = Object.entries(JSON.parse(read('package.json')).exports).filter(([, to]) => to.types);
  const paths = Object.fromEntries(
    entries.map(([subpath, to]) => [
      `toolgate${subpath.slice(1)}`,
      [join(ROOT, to.default.replace('dist', 'src').replace('.js', '.ts'))],
    ]),
  );
  const compilerOptions = {
    ...JSON.parse(read('tsconfig.json')).compilerOptions,
    rootDir: '/',
    noEmit: true,
    declaration: false,
    paths,
  };
  symlinkSync(join(ROOT, 'node_modules'), join(dir, 'node_modules'));
  for (const [name, code] of blocks('ts')) writeFileSync(join(dir, `${name.replace(/\W/g, '-')}.mts`), code);
  const config = ts.parseJsonConfigFileContent({ compilerOptions, include: ['*.mts'] }, ts.sys, dir);
  const program = ts.createProgram(config.fileNames, config.options);
  // Only the examples: `npm run typecheck` checks the sources behind them.
  const found = config.fileNames.flatMap((file) =>
    ts.getPreEmitDiagnostics(program, program.getSourceFile(file)),
  );
  rmSync(dir, { recursive: true });
  expect(ts.formatDiagnostics([...config.errors, ...found], ts.createCompilerHost({}))).toBe('');
}, 300_000);
