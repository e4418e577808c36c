import { MAX_ARGUMENT_BYTES } from '../values/size-limits.js';

const LONGEST_ESCAPE = '\\u0000'.length;

/** Whether JSON text is over the limit on arguments. An escape counts as the character that it spells. */
export function isOversized(text: string): boolean {
  let bytes = Buffer.byteLength(text);
  if (bytes <= MAX_ARGUMENT_BYTES) return false;
  if (bytes > LONGEST_ESCAPE * MAX_ARGUMENT_BYTES) return true;
  for (let at = text.indexOf('\\'); at >= 0; at = text.indexOf('\\', at + 2)) {
    const code = text[at + 1] === 'u' ? Number(`0x${text.slice(at + 2, at + LONGEST_ESCAPE)}`) : NaN;
    const isSurrogate = code >= 0xd800 && code <= 0xdfff;
    if (code >= 0x20) bytes -= LONGEST_ESCAPE - (code < 0x80 ? 1 : code < 0x800 || isSurrogate ? 2 : 3);
  }
  return bytes > MAX_ARGUMENT_BYTES;
}
