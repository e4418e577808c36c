// The console's page loads this file too, so it imports nothing.

/**
 * One character that draws nothing, passes for a plain space, or reorders the text around it. Space, tab and newline
 * are not among them. It is global: use it with `replace` or `search`, not `test`.
 */
export const INVISIBLE =
  /(?![ \t\n])[\p{Cc}\p{Cf}\p{Cs}\p{Co}\p{Z}\p{Default_Ignorable_Code_Point}\u2800\ufffc]/gu;

/** As in `U+202E`. */
export function codePointName(character: string): string {
  return `U+${(character.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, '0')}`;
}

/** JSON with `\u` escapes for invisible characters, at which a reader may end a line and which a terminal may obey. */
export function escapedJson(value: unknown, indent?: number): string {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, null, indent).replace(INVISIBLE, (found) =>
    found.split('').map(escape).join(''),
  );
}
