import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parse } from 'yaml';
import { compileSchema } from '../../src/policy/arguments/json-schema.js';
import { createProgram } from '../../src/cli/program.js';
import { blocks, PAGES, read } from '../support/pages.js';
import { policyOf } from '../support/policy.js';
import { ROOT } from '../support/project.js';

const manifestSchema = compileSchema(JSON.parse(read('docs/manifest.schema.json')));
const standIn = (name) =>
  /SECRET/.test(name)
    ? `whsec_${'a'.repeat(44)}`
    : /SMTP/.test(name)
      ? 'smtp://127.0.0.1'
      : 'http://127.0.0.1';

test.each(blocks('yaml').filter(([, code]) => /^version: 1/m.test(code)))(
  "the manifest in %s loads, and fits the editors' schema",
  (_, code) => {
    const env = Object.fromEntries(
      [...code.matchAll(/\$\{(\w+)\}/g)].map(([, name]) => [name, standIn(name)]),
    );
    expect(policyOf(code, { env }).warnings).toEqual([]);
    expect(
      manifestSchema(
        parse(
          code.replace(/\$\{(\w+)\}/g, (_, name) => env[name]),
          { merge: true },
        ),
      ),
    ).toEqual([]);
  },
);

test("the editors' schema refuses a misspelt key", () => {
  expect(manifestSchema({ version: 1, tools: [{ name: 't', side_efect: 'read' }] })).toMatchObject([
    { path: 'tools[0].side_efect' },
  ]);
});

test('every link between pages leads to a file and a heading that exist', () => {
  const anchors = (file) =>
    [...readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [
      ...read(page)
        .replace(/```[^]*?```|`[^`\n]*`/g, '')
        .matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g),
    ].flatMap(([link, path, anchor]) => {
      const file = path ? join(ROOT, dirname(page), path) : join(ROOT, page);
      return existsSync(file) && (!anchor || anchors(file).includes(anchor)) ? [] : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test('every command and flag in the docs exists', async () => {
  const program = await createProgram();
  const unknown = PAGES.flatMap((page) =>
    [...read(page).matchAll(/(?:^|`|npx )toolgate ([a-z][a-z-]*)([^`\n|#>]*)/gm)].flatMap(
      ([whole, name, rest]) => {
        const command = program.commands.find((one) => one.name() === name);
        const flags = [command, ...(command?.commands ?? [])].flatMap(
          (one) => one?.options.map(({ long }) => long) ?? [],
        );
        return command &&
          (rest.match(/(?<=[ [])--[a-z-]+/g) ?? []).every((flag) => flag === '--help' || flags.includes(flag))
          ? []
          : `${page}: ${whole}`;
      },
    ),
  );
  expect(unknown).toEqual([]);
});

test('the install lines name the tarball that `npm pack` makes', () => {
  const named = PAGES.flatMap((page) => read(page).match(/toolgate-[\d.]+tgz/g) ?? []);
  expect(new Set(named)).toEqual(new Set([`toolgate-${JSON.parse(read('package.json')).version}.tgz`]));
});
