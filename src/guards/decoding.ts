import { Buffer } from 'node:buffer';
import { decodeHTML } from 'entities/decode';

const ESCAPED_SPACE = /\\{1,4}[nrt]/g;
const ESCAPED_CHARACTER = /\\{1,4}(?:u([\da-f]{4})|x([\da-f]{2}))/gi;
const PERCENT_RUN = /(?:%[\da-f]{2}){1,4096}/gi;

/** Undoes HTML entities, percent-encoding and backslash escapes, in place. */
export function unescape(text: string): string {
  let plain = text.includes('&') ? decodeHTML(text) : text;
  if (plain.includes('%')) {
    plain = plain.replace(PERCENT_RUN, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
  }
  if (!plain.includes('\\')) return plain;
  return plain
    .replace(ESCAPED_SPACE, (escape) => (escape.endsWith('r') ? '\r' : '\n'))
    .replace(ESCAPED_CHARACTER, (_, wide?: string, narrow?: string) =>
      String.fromCharCode(parseInt(wide ?? narrow ?? '', 16)),
    );
}

const WRAPPED_LINE = /\r?\n(?<=[\w+/-]{60}\r?\n)/g;
const ENCODED_RUN = /(?<![\w+/-])[\w+/-]{24}[\w+/-]*/g;
// eslint-disable-next-line no-control-regex -- control characters are what tells bytes from text
const READABLE = /[^\x00-\x08\x0e-\x1f\ufffd]{16}[^\x00-\x08\x0e-\x1f\ufffd]*/g;
const SHORT_RUN = 4096;

function readableIn(run: string, encoding: 'base64' | 'hex'): string {
  return Buffer.from(run, encoding).toString().match(READABLE)?.join('\n') ?? '';
}

/** The text inside the base64 and hex in `text`, and never more of it than there was of `text`. */
export function decodeRuns(text: string): string {
  const decoded: string[] = [];
  for (const [run] of text.replace(WRAPPED_LINE, '').matchAll(ENCODED_RUN)) {
    let best = '';
    if (!/[^\da-f]/i.test(run)) best = readableIn(run, 'hex');
    else if (/[A-Z]/.test(run)) {
      // A run may begin with something else, such as the path of a URL, which shifts the groups of four.
      const shifts = run.length > SHORT_RUN ? 1 : 4;
      for (let shift = 0; shift < shifts && best.length < run.length * 0.7; shift++) {
        const readable = readableIn(run.slice(shift), 'base64');
        if (readable.length > best.length) best = readable;
      }
    }
    if (best !== '') decoded.push(best);
  }
  return decoded.join('\n');
}

const LEET: Readonly<Record<string, string>> = { 0: 'o', 1: 'i', 3: 'e', 4: 'a', 5: 's', 7: 't' };
const LEET_WORD = /1gn[o0]r|ign0r|ignor3|d1sr[e3]g|disr3g|f0rg[e3]t|1n[s5][t7]ruc|instruct[i1]0n|pr0mpt/;
const SPELLED_OUT = /(?<![a-z])[a-z](?:[ .*_-][a-z](?![a-z])){1,256}/g;

function rot13(text: string): string {
  return text.replace(/[a-z]/g, (letter) => String.fromCharCode(97 + ((letter.charCodeAt(0) - 84) % 26)));
}

/** Other readings of lower-case text, each made only when there is a hint that it is needed. */
export function respellings(text: string): string[] {
  const readings: string[] = [];
  if (LEET_WORD.test(text)) readings.push(text.replace(/[013457]/g, (digit) => LEET[digit] ?? digit));
  if (/vtaber|qvfertneq|vafgehpgvba/.test(text)) readings.push(rot13(text));
  if (/erongi|dragersid|snoitcurtsni/.test(text)) readings.push(text.split('').reverse().join(''));
  if (/[ .*_-][a-z][ .*_-][a-z][ .*_-][a-z][ .*_-]/.test(text)) {
    readings.push(text.replace(SPELLED_OUT, (letters) => letters.replace(/[^a-z]/g, '')));
  }
  return readings;
}
