/** Characters that draw nothing, pass for a plain space, or reorder the text around them. Tab and newline are not. */
const UNSEEN = /(?![ \t\n])[\p{Cc}\p{Cf}\p{Cs}\p{Co}\p{Z}\p{Default_Ignorable_Code_Point}\u2800\ufffc]/gu;
// Bounded, because a very long run would overflow the stack of the regular expression engine.
const RUNS = new RegExp(`((?:${UNSEEN.source}){1,1000})`, 'u');
const NAMED_IN_A_RUN = 3;

export function hasUnseen(text: string): boolean {
  return RUNS.test(text);
}

/** Plain text at even positions, and runs of unseen characters at odd ones. */
export function splitUnseen(text: string): string[] {
  return text.split(RUNS);
}

export function nameUnseen(run: string): string {
  const characters = [...run];
  const codes = characters
    .slice(0, NAMED_IN_A_RUN)
    .map((one) => `U+${(one.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, '0')}`);
  const rest = characters.length - codes.length;
  return codes.join(' ') + (rest > 0 ? ` and ${rest} more` : '');
}

/** The same JSON, with `\u` escapes where a form field would hide or change a character. */
export function escapedJson(value: unknown, indent?: number): string {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, null, indent).replace(UNSEEN, (found) => found.split('').map(escape).join(''));
}
