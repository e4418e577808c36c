// Between two words: any white space or emphasis marks, or nothing, as when zero-width spaces were removed.
const GAP = String.raw`[\s_*~\x60"“”-]*`;

/** Alternatives as a group: `anyOf('a|b', 'c')` is `(?:a|b|c)`. */
export function anyOf(...alternatives: string[]): string {
  return `(?:${alternatives.join('|')})`;
}

/**
 * A pattern for lower-case text, from phrases in which a space stands for any gap between words.
 * It is linear as long as each phrase opens with a word and no two gaps can meet.
 */
export function phrases(...sources: string[]): RegExp {
  return new RegExp(String.raw`(?<![a-z])${anyOf(...sources).replaceAll(' ', GAP)}(?![a-z])`);
}

/** Up to `length` characters of the same sentence. A full stop inside an address does not end one. */
export function within(length: number): string {
  return String.raw`(?![a-z])(?:[^.!?\n]|[.?]\w){0,${length}}?(?<![a-z])`;
}
