import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import {
  argumentGuardsSchema,
  checkArgumentGuards,
  pathsToResolve,
  urlAllowed,
  withAbsolutePaths,
} from '../../src/policy/arguments/guards.js';
import { createCodec, decodeForUi, encodeForUi, parseCodecKeys } from '../../src/temporal/codec.js';
import { realPathOf } from '../../src/tools/real-path.js';
import { createScrubber } from '../../src/masking/secrets.js';

const baseDir = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'guards-test-')));

async function check(written, args) {
  const guards = argumentGuardsSchema.parse(written);
  const paths = pathsToResolve(guards, args, baseDir);
  const real = await Promise.all(paths.map(async (path) => [path, await realPathOf(path)]));
  return checkArgumentGuards(guards, args, baseDir, Object.fromEntries(real));
}
const refusal = async (guard, value) => (await check({ value: guard }, { value }))?.guard;

beforeAll(() => {
  for (const folder of ['notes/a/b', 'notes-old', 'outside/deep'])
    fs.mkdirSync(join(baseDir, folder), { recursive: true });
  fs.writeFileSync(join(baseDir, 'notes/.env'), '');
  const links = {
    'notes/out': '../outside/deep',
    'notes/down': 'a/b',
    'notes/dangling': '../outside/new.txt',
    'notes/loop': 'loop',
    'notes/innocent': '.env',
    alias: 'notes',
  };
  for (const [path, target] of Object.entries(links)) fs.symlinkSync(target, join(baseDir, path));
});
afterAll(() => fs.rmSync(baseDir, { recursive: true }));

describe('inside', () => {
  const guard = { inside: ['./notes'] };

  test.each([
    ...['notes', 'notes/a..b.txt', './notes/new/deeper/file.txt', 'notes/a/../x', 'notes/down/x', 'alias/x'],
    ...[
      'notes/100%.txt',
      'notes/a%20b.txt',
      "notes/O'Brien & Söhne.txt",
      'notes/.env.example',
      'notes/12:30',
    ],
    join(baseDir, 'notes/x'),
  ])('%s passes', async (path) => expect(await refusal(guard, path)).toBeUndefined());

  test.each([
    ...['', 'x.txt', 'notes/..', 'notes-old/x', 'notes/../outside/x', join(baseDir, 'outside')],
    ...['notes/out/x', 'notes/out/../x', 'notes/down/../../x', 'notes/dangling', 'notes/loop'],
    ...['notes/missing/../out/x', 'notes/%6fut/x', 'notes/%2e%2e/x', 'notes/%252e%252e%252fx'],
    ...[
      'notes/%252525252e',
      'notes/%c0%ae%c0%ae/x',
      'notes/..\\x',
      'notes/．．/x',
      'notes/x\0.txt',
      'notes/x%00',
    ],
    ...[
      'notes/.env',
      'notes/.ENV.local',
      'notes/.env ',
      'notes/innocent',
      'notes/.ssh/config',
      'notes/tls.key',
    ],
    ...['notes/.git/config', 'notes/.toolgate/secret'],
  ])('%j is refused', async (path) => expect(await refusal(guard, path)).toBe('inside'));

  test.each(['~/x', '-rf', 'file:///x', 'https://example.com/x'])('%s is not a plain path', async (path) => {
    expect(await refusal({ inside: '.' }, path)).toBe('inside');
  });

  test('too many paths, or too deep a one, are refused with no look-up', async () => {
    for (const value of [Array(1001).fill('notes/x'), `notes/${'a/'.repeat(64)}x`]) {
      expect(pathsToResolve({ value: guard }, { value }, baseDir)).toEqual([]);
      expect((await check({ value: guard }, { value })).message).toMatch(/1000 items|64 parts/);
    }
  });

  test('a folder may itself be a link', async () => {
    expect(await refusal({ inside: 'alias' }, 'notes/x')).toBeUndefined();
  });

  test('a system path is refused even inside the folder, and so is a path that was not looked up', () => {
    const guards = argumentGuardsSchema.parse({ path: { inside: '/' } });
    const judge = (path, real) => checkArgumentGuards(guards, { path }, baseDir, { '/': '/', ...real });
    expect(judge('/etc/x', { '/etc/x': '/etc/x' }).message).toContain('system path');
    expect(judge('/usr/src/x', { '/usr/src/x': '/usr/src/x' })).toBeUndefined();
    expect(judge('/usr/src/x', {}).guard).toBe('inside');
  });

  test('a refusal tells the model how to write the path, and nothing of the host', async () => {
    const { message } = await check({ path: guard }, { path: 'notes/out' });
    expect(message).toBe('`path` must be a path inside `./notes`, written like `./notes/file.txt`.');
    expect((await check({ path: { inside: join(baseDir, 'notes') } }, { path: 'x' })).message).not.toContain(
      baseDir,
    );
  });

  test('a tool that starts elsewhere can be given the very paths that were checked', () => {
    const guards = argumentGuardsSchema.parse({ 'files.path': guard, name: { no_shell: true } });
    const args = { files: [{ path: 'notes/down/../x', n: 1 }, { path: '/a' }], name: 'n' };
    expect(withAbsolutePaths(guards, args, '/app')).toEqual({
      files: [{ path: '/app/notes/down/../x', n: 1 }, { path: '/a' }],
      name: 'n',
    });
  });
});

describe('hosts', () => {
  const hosts = ['example.com', '*.example.org', 'bücher.example', 'api.example:8443', '[::1]:*'];

  test.each([
    ...[
      'https://example.com',
      'HTTP://EXAMPLE.com./a b?to=x@y',
      'https://a.b.example.org/',
      'http://[0::1]:9/',
    ],
    ...['https://xn--bcher-kva.example/', 'https://api.example:8443/', 'https://example.com:443/'],
  ])('%s passes', (url) => expect(urlAllowed(url, hosts)).toBe(true));

  test.each([
    ...[
      'https://example.com.other.test',
      'https://notexample.com',
      'https://www.example.com',
      'https://example.org',
    ],
    ...['https://example.com@other.test', 'https://ann@example.com', 'https://example.com\\@other.test'],
    ...[
      'https://other.test#@example.com',
      'https://exam\tple.com',
      'https://ex%61mple.com',
      'https:example.com',
    ],
    ...[
      'https://example.com:22',
      'https://api.example',
      'ftp://example.com',
      'example.com',
      'https://еxample.com',
    ],
    'https://example.com/\r\nHost: other.test',
  ])('%j is refused', async (url) => expect(await refusal({ hosts }, url)).toBe('hosts'));
});

describe('emails', () => {
  const emails = ['*@example.com', 'kim@partner.example', '*@*.example.org'];

  test.each([
    ...[
      'Ann <ANN@Example.com>',
      "o'brien+tag@example.com",
      '"Lee, Ann" <ann@example.com>, KIM@partner.example',
    ],
    ...['Zoë <z@mail.example.org>', '"ann@example.com" <ann@example.com>', 'ann@example.com (Ann)'],
    'Ann J. Lee <ann@example.com>',
    '"Ann (HR)" <a@example.com>',
    Array(10).fill('"Ann (HR)" <a@example.com>, Bo (IT) <b@example.com>').join(', '),
  ])('%s passes', async (to) => expect(await refusal({ emails }, to)).toBeUndefined());

  test.each([
    ...['', 'ann', 'a@example.com.other.test', 'a@sub.example.com', 'a@example.org', 'bob@partner.example'],
    ...['a@example.com, b@other.test', 'a@example.com;b@other.test', 'a@example.com b@other.test', 'None:;'],
    ...['"a@example.com" <b@other.test>', '"b@other.test" <a@example.com>', 'a@example.com (b@other.test)'],
    ...['"b@other.test"@example.com', 'b%other.test@example.com', '<@other.test:a@example.com>'],
    ...['Team: a@example.com, b@other.test;', 'a@example.com\r\nBcc: b', '\u212Aim@partner.example'],
    ...[
      '=?utf-8?q?b=40other.test=3e?=@example.com',
      `${'('.repeat(40)}a@example.com`,
      `${'(\\)'.repeat(30)}a@example.com`,
    ],
  ])('%j is refused', async (to) => expect(await refusal({ emails }, to)).toBe('emails'));

  test('a long list passes, and one past the limit is refused by its size', async () => {
    const to = (count) => check({ to: { emails } }, { to: Array(count).fill('ann@example.com') });
    expect(await to(100)).toBeUndefined();
    expect((await to(1000)).message).toContain('over 10000 characters');
  });
});

describe('guards on text', () => {
  test.each(['a; b', 'a | b', '`a`', '$(a)', 'a > b', 'a\nb', "a'", '*'])(
    'no_shell refuses %j',
    async (text) => {
      expect(await refusal({ no_shell: true }, text)).toBe('no_shell');
    },
  );

  test.each([
    '$HOME',
    'a${B}',
    '%PATH%',
    '%PATH:~0,1%',
    '$env:KEY',
    'process.env.KEY',
    '%CD%',
    '%cd%20',
    '%CD%A0',
    '%DATE%',
    '%PATH%C3%A9',
    '%C3%A9%PATH%',
  ])('no_env refuses %s', async (text) => {
    expect(await refusal({ no_env: true }, text)).toBe('no_env');
  });

  test.each(['caf%C3%A9s%20near', '%E6%97%A5%E6%9C%ACabc%2F', '%F0%9F%98%80ok%20', 'caf%E9%20x'])(
    'no_env passes the percent-encoded %s',
    async (text) => expect(await refusal({ no_env: true }, text)).toBeUndefined(),
  );

  test('ordinary text passes', async () => {
    expect(await refusal({ no_shell: true }, 'Zoë Lee, report-2.final_v1 @ 50%')).toBeUndefined();
    expect(await refusal({ no_env: true }, "O'Brien & Sons owe $5, 10% or 20%, caf%C3%A9")).toBeUndefined();
  });

  test.each([
    [{}, undefined],
    [{ files: [{}, { name: ['a'] }], other: ';' }, undefined],
    [{ files: [{ name: 'a' }, { name: ['b', ';'] }] }, 'files[1].name[1]'],
    [{ files: { name: 5 } }, 'files.name'],
    [{ files: { name: null } }, 'files.name'],
    [{ files: '{"name": ";"}' }, 'files.name'],
    [{ 'files.name': ';' }, 'files.name'],
  ])('a dotted path in %j finds fault with %s', async (args, argument) => {
    expect((await check({ 'files.name': { no_shell: true } }, args))?.argument).toBe(argument);
  });

  test.each([
    {},
    { no_shell: false },
    { insde: ['.'] },
    { inside: [] },
    { hosts: ['*'] },
    { emails: ['example.com'] },
  ])('the guard %j is an error at load', (guard) =>
    expect(argumentGuardsSchema.safeParse({ value: guard }).success).toBe(false),
  );
});

describe('the scrubber', () => {
  const secret = 'sk/live+"é" <9f8e7d6c5b4a>?~~~';
  const scrub = createScrubber([secret, '']);
  const bytes = Buffer.from(secret);

  test.each([
    ['as it is', secret],
    ['base64', bytes.toString('base64')],
    ['base64url', bytes.toString('base64url')],
    ['wrapped base64', bytes.toString('base64').replace(/.{16}(?=.)/g, '$&\r\n')],
    ['hex', bytes.toString('hex')],
    ['upper-case hex', bytes.toString('hex').toUpperCase()],
    ['a URL component', encodeURIComponent(secret)],
    ['a URL', encodeURI(secret)],
    ['a form', new URLSearchParams({ a: secret }).toString().slice(2)],
    ['percent-encoded twice', encodeURIComponent(encodeURIComponent(secret))],
    ['base64 in a URL', encodeURIComponent(bytes.toString('base64'))],
    ['JSON', JSON.stringify(secret).slice(1, -1)],
    ['ASCII-only JSON', JSON.stringify(secret).slice(1, -1).replace('é', '\\u00E9').replace('/', '\\/')],
    ['JSON in JSON', JSON.stringify(JSON.stringify(secret).slice(1, -1)).slice(1, -1)],
    ['HTML', secret.replaceAll('"', '&quot;').replace('<', '&#60;').replace('>', '&#x3e;')],
  ])('masks a secret written as %s, and nothing around it', (_, written) => {
    expect(scrub(`a%20\\n\nb ${written}\nc ${written} 100%`)).toBe('a%20\\n\nb [secret]\nc [secret] 100%');
  });

  test('masks a secret at any alignment inside base64', () => {
    const text = fc.string({ maxLength: 8 });
    fc.assert(
      fc.property(fc.stringMatching(/^[!-~]{8,40}$/), text, text, (key, before, after) => {
        const encoded = Buffer.from(before + key + after).toString('base64');
        const [head, tail] = createScrubber([key])(encoded).split(/\[secret\].*\[secret\]|\[secret\]/);
        expect(head.length * 6).toBeLessThanOrEqual(before.length * 8);
        expect(tail.replace(/=+$/, '').length * 6).toBeLessThan(after.length * 8 + 6);
      }),
    );
  });

  test('leaves no part of secrets that overlap, and finds one that was stored with a line break', () => {
    expect(createScrubber(['abcdef', 'defghi', 'token\n'])('1 abcdefghi 2 token')).toBe(
      '1 [secret] 2 [secret]',
    );
  });

  test('returns text without a secret unchanged', () => {
    fc.assert(
      fc.property(fc.string({ unit: 'binary' }), (text) => scrub(`%zz\\u${text}`) === `%zz\\u${text}`),
    );
  });
});

describe('the payload codec', () => {
  const [one, two] = [randomBytes(32).toString('base64'), randomBytes(32).toString('base64')];
  const codecOf = (text) => createCodec(parseCodecKeys(text));
  const plain = { metadata: { encoding: Buffer.from('json/plain') }, data: Buffer.from('"confidential"') };
  const readable = ({ metadata, data }) =>
    [metadata.encoding, data].map((bytes) => Buffer.from(bytes).toString());

  test('hides a payload, differently each time, and gives it back', async () => {
    const codec = codecOf(`a:${one}`);
    const sealed = await codec.encode([plain, plain]);
    expect(readable(sealed[0]).join()).not.toMatch(/confidential|json\/plain/);
    expect(sealed[0].data).not.toEqual(sealed[1].data);
    expect((await codec.decode(sealed)).map(readable)).toEqual([readable(plain), readable(plain)]);
  });

  test('after a rotation reads old and unencrypted payloads, and writes with the first key', async () => {
    const [old, rotated] = [codecOf(`a:${one}`), codecOf(`b:${two}, a:${one}`)];
    const history = [...(await old.encode([plain])), plain];
    expect((await rotated.decode(history)).map(readable)).toEqual([readable(plain), readable(plain)]);
    await expect(old.decode(await rotated.encode([plain]))).rejects.toThrow('key "b"; add it');
  });

  test('refuses a payload that was altered, cut short or relabelled', async () => {
    const codec = codecOf(`a:${one},b:${one}`);
    const [sealed] = await codec.encode([plain]);
    const changes = [
      { data: sealed.data.map((byte, at) => (at === 20 ? byte ^ 1 : byte)) },
      { data: sealed.data.subarray(0, 10) },
      { metadata: { ...sealed.metadata, 'encryption-key-id': Buffer.from('b') } },
    ];
    for (const change of changes) {
      await expect(codec.decode([{ ...sealed, ...change }])).rejects.toThrow('does not decrypt');
    }
  });

  test.each([
    ['entry 1 has no id', one],
    ['entry 1 needs an id', `${one}:a`],
    ['entry 2 has the id of an earlier', `a:${one},a:${two}`],
    ['entry 1 has a key of 18 bytes', `a:${one.slice(0, 24)}`],
    ['entry 1 has a key that is not base64', `a:${one}!`],
  ])('says that %s, without showing a key', (problem, text) => {
    expect(() => parseCodecKeys(text)).toThrow(problem);
    expect(() => parseCodecKeys(text)).not.toThrow(one.slice(0, 12));
  });

  test('a logged key shows none of its bytes', () => {
    expect(inspect(parseCodecKeys(`a:${one}`), { depth: 9 })).not.toMatch(/Buffer|Uint8Array/);
  });

  test("speaks the JSON of Temporal's codec server protocol", async () => {
    const codec = codecOf(`a:${one}`);
    const body = { payloads: [{ metadata: { encoding: btoa('json/plain') }, data: btoa('"hi"') }] };
    const sealed = await encodeForUi(codec, body);
    expect(sealed.payloads[0].metadata).toEqual({
      encoding: btoa('binary/encrypted'),
      'encryption-key-id': btoa('a'),
    });
    expect(await decodeForUi(codec, JSON.parse(JSON.stringify(sealed)))).toEqual(body);
    await expect(decodeForUi(codec, { payloads: [{ data: 5 }] })).rejects.toThrow('payloads.0.data');
  });
});
