const LONGEST_UNIT = 400;
const LEAST = { repeats: 5, characters: 200 };
const STRIDE = 50;

/**
 * Whether a model got stuck: the same stretch of up to 400 characters, five times or more in a row and over
 * 200 characters or more. Rules, padding and rows of zeros do not count, because they hold no letter.
 */
export function isRepetitive(text: string): boolean {
  for (let unit = 1; unit <= LONGEST_UNIT; unit++) {
    const needed = Math.max(unit * LEAST.repeats, LEAST.characters) - unit;
    const repeatsAt = (index: number): boolean => text.charCodeAt(index) === text.charCodeAt(index + unit);
    // A run that is long enough must cover one of these probes, so most of the text is skipped.
    for (let probe = 0; probe + unit < text.length; probe += STRIDE) {
      if (!repeatsAt(probe)) continue;
      let [start, end] = [probe, probe];
      while (repeatsAt(start - 1)) start--;
      while (repeatsAt(end)) end++;
      if (end - start >= needed && /\p{L}/u.test(text.slice(start, start + unit))) return true;
      probe = end;
    }
  }
  return false;
}
