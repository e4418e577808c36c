/** `text` in pieces of at most `size` characters that overlap, so that a short phrase is whole in one. */
export function windowsOf(text: string, size: number, overlap: number): string[] {
  const windows: string[] = [];
  for (let start = 0; start === 0 || start + overlap < text.length; start += size - overlap) {
    // A cut may fall inside a surrogate pair, and providers refuse half of one.
    windows.push(text.slice(start, start + size).toWellFormed());
  }
  return windows;
}
