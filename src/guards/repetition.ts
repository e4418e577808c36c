const LONGEST_UNIT = 400;
const LEAST = { repeats: 5, characters: 200 };
const STRIDE = 50;

/** The first letter after every stride. A repeat that counts covers one, so the rest need not be looked at. */
function probesIn(text: string): number[] {
  const letter = /\p{L}/gu;
  const probes: number[] = [];
  for (let match = letter.exec(text); match; match = letter.exec(text)) {
    probes.push(match.index);
    letter.lastIndex = match.index + STRIDE;
  }
  return probes;
}

/**
 * Whether a model got stuck: the same stretch of up to 400 characters, five times or more in a row and over
 * 200 characters or more. Rules, padding and rows of zeros do not count, because they hold no letter.
 */
export function isRepetitive(text: string): boolean {
  const probes = probesIn(text);
  for (let unit = 1; unit <= LONGEST_UNIT; unit++) {
    const needed = Math.max(unit * LEAST.repeats, LEAST.characters) - unit;
    let end = 0;
    for (const probe of probes) {
      if (probe < end || text[probe] !== text[probe + unit]) continue;
      let start = probe;
      while (start > 0 && text[start - 1] === text[start - 1 + unit]) start--;
      for (end = probe; end + unit < text.length && text[end] === text[end + unit];) end++;
      if (end - start >= needed) return true;
    }
  }
  return false;
}
