export type Decoded = { ok: true; text: string } | { ok: false; problem: string };

function encodingOf(bytes: Uint8Array): string {
  const [first, second] = bytes;
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  if (first === 0xfe && second === 0xff) return 'utf-16be';
  // Every format read here opens with an ASCII character, whose UTF-16 form has one zero byte.
  if (first !== 0 && second === 0) return 'utf-16le';
  if (first === 0 && second !== 0) return 'utf-16be';
  return 'utf-8';
}

/** The text of a file or a request body: UTF-8 or UTF-16, with or without a byte-order mark. A code page is never guessed. */
export function decodeText(bytes: Uint8Array): Decoded {
  const encoding = encodingOf(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (!text.includes('\0')) return { ok: true, text };
    return { ok: false, problem: 'it holds zero bytes, as binary and UTF-32 files do; save it as UTF-8' };
  } catch {
    const loose = new TextDecoder(encoding).decode(bytes);
    const line = loose.slice(0, loose.indexOf('\uFFFD')).split('\n').length;
    return { ok: false, problem: `line ${line} is not valid ${encoding.toUpperCase()}; save it as UTF-8` };
  }
}
