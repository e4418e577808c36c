import type { Steps } from './steps.js';

const WORD = /[\p{L}\p{N}\p{M}\p{Cf}_@]/u;
const JOINER = /[.\-+/\\%&?#~'=]/;
/** These scripts put no space between their words and an address. */
const UNSPACED = /[\p{scx=Han}\p{scx=Hiragana}\p{scx=Katakana}\p{scx=Hangul}\p{scx=Thai}]/u;
/** What separates thousands in French, Russian and Swiss writing. A plain space can also separate two numbers. */
const THOUSANDS = /[\u00a0\u2009\u202f’]/;
const PIECE = /[\p{L}\p{N}]+/gu;

export const isAddress = (value: string): boolean => /^[\x21-\x3f\x41-\x7e]+@[\w.-]+$/.test(value);

export function foldAscii(text: string): string {
  return text.replace(/[A-Z]+/g, (run) => run.toLowerCase());
}

/** Whether the token goes on past `edge`, reading outward: `bob@a.com` goes on in `bob@a.com.evil.org`, not in `bob@a.com.` */
function goesOn(edge: string, outward: string[]): boolean {
  const [first = '', second = ''] = outward;
  if (WORD.test(first)) return true;
  if (THOUSANDS.test(first) && /\d/.test(edge) && /\d/.test(second)) return true;
  if (/[,:]/.test(first)) return /\d/.test(second) && (first === ':' || /\d/.test(edge));
  return (
    WORD.test(outward.find((character) => !JOINER.test(character)) ?? '') ||
    outward.slice(0, 3).join('') === '//:'
  );
}

const apart = (outward: string[]): string[] => (UNSPACED.test(outward[0] ?? '') ? [] : outward);

/** Whether `value`, which is at `start` but for ASCII case, stands there as whole tokens. Only an email address may differ in case. */
export function standsAt(text: string, value: string, start: number): boolean {
  const end = start + value.length;
  // Most places fail here, and this is far cheaper than the rest.
  if (/\w/.test(text.charAt(start - 1) + text.charAt(end))) return false;
  if (value.trim() === '' || !(text.startsWith(value, start) || isAddress(value))) return false;
  let [before, after] = [
    [...text.slice(Math.max(0, start - 8), start)].reverse(),
    [...text.slice(end, end + 8)],
  ];
  if (isAddress(value)) {
    // A phone writes `o'brien` with a curly apostrophe.
    before = before.map((character, at) => (at === 0 && character === '’' ? "'" : character));
    [before, after] = [apart(before), apart(after)];
  }
  const signed = /^\d/.test(value) && /[-.\u2212\u2013]/.test(before[0] ?? '');
  // No number of its own begins with a zero and has three digits.
  const grouped = /^\d[\d ]*$/.test(value) && /^ 0\d\d(?!\d)/.test(after.join(''));
  return !signed && !grouped && !goesOn(value.charAt(0), before) && !goesOn(value.at(-1) ?? '', after);
}

/** The runs of letters and digits in a text, in lower case. */
export function* piecesOf(text: string): Steps<string[]> {
  const pieces: string[] = [];
  for (const [piece] of text.normalize('NFKC').toLowerCase().matchAll(PIECE))
    if (pieces.push(piece) % 1024 === 0) yield;
  yield;
  return pieces;
}

/** The pieces of a short text, joined. */
export function lettersOf(text: string): string {
  return text.normalize('NFKC').toLowerCase().match(PIECE)?.join('') ?? '';
}
