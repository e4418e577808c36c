import { csvLine } from '../../src/cli/csv.js';
import { revealed } from '../../src/notifiers/wording.js';
import { summaryOf } from '../../src/masking/summary.js';

describe('a summary', () => {
  const args = { cents: 'lots', cvv: '737' };
  const text = JSON.stringify(args);

  test('of JSON text is that of its object', () => {
    expect([summaryOf(text), summaryOf(args)]).toEqual(Array(2).fill({ cents: 'lots', cvv: '[secret]' }));
  });

  test.each([
    ['inside an argument', { card: text }],
    ['that is a list', `[${text}]`],
    ['encoded twice', JSON.stringify(text)],
    ['with an escaped key', '{"cents":"lots","\\u0063vv":737}'],
    ['cut off', text.slice(0, -2)],
    ['encoded twice and cut off', JSON.stringify(text).slice(0, -2)],
    ['as Python prints it', "{'cents': 'lots', 'cvv': '737'}"],
    ['in a code fence', `\`\`\`json\n${text}\n\`\`\``],
  ])('masks JSON text %s', (_, value) => {
    const summary = JSON.stringify(summaryOf(value));
    expect([summary.includes('lots'), summary.includes('737')]).toEqual([true, false]);
  });

  test.each([
    ['{cvv: "7 37", cents: "lots"}', '{cvv: [secret], cents: "lots"}'],
    ['cvv=737&cents=lots', 'cvv=[secret]&cents=lots'],
    ['cvv: 737\ncents: lots', 'cvv: [secret]\ncents: lots'],
    ["charge(cents='lots', cvv='737')", "charge(cents='lots', cvv=[secret])"],
    ['<cvv>737</cvv>lots', '<cvv>[secret]</cvv>lots'],
    ['<parameter name="cvv">737</parameter>', '<parameter name="cvv">[secret]</parameter>'],
    ['https://a.example/x?pin=737&b=1', 'https://a.example/x?pin=[secret]&b=1'],
    ['pin == 5, max_tokens: 5', 'pin == 5, max_tokens: 5'],
  ])('of %j is %j', (value, summary) => expect(summaryOf(value)).toBe(summary));

  test('keeps every entry whose keys look alike once they are masked, cut or spelled out', () => {
    expect(
      summaryOf({ 'x@out.example': 'owner', 'a@example.com': 'reader', '[EMAIL] (2)': 'guest' }),
    ).toEqual({
      '[EMAIL]': 'owner',
      '[EMAIL] (2)': 'reader',
      '[EMAIL] (2) (2)': 'guest',
    });
    const long = 'key '.repeat(60);
    expect(Object.values(summaryOf({ [`${long}a`]: 1, [`${long}b`]: 2 }))).toEqual([1, 2]);
    expect(Object.values(revealed({ 'a\u202e': 1, 'a[U+202E]': 2 }))).toEqual([1, 2]);
  });
});

test.each([
  ['x;=1+1;y', "x;'=1+1;y"],
  ['x\t@SUM(1)', "x\t'@SUM(1)"],
  ['x\n+1;-2', "x\n'+1;'-2"],
  ['x; "=1+1"', 'x; ""\'=1+1""'],
  ['a;b, c=d', 'a;b, c=d'],
])('in CSV, %j starts no formula under any separator', (text, written) =>
  expect(csvLine([text])).toBe(`"${written}"\r\n`),
);
