import { closest, distance } from 'fastest-levenshtein';

/** The known name that `name` is most likely a slip of. */
export function nearest(name: string, known: Iterable<string>): string | undefined {
  const names = [...known];
  if (names.length === 0 || name.length > 200) return undefined;
  const best = closest(name.toLowerCase(), names);
  return distance(name.toLowerCase(), best.toLowerCase()) <= Math.max(2, name.length / 3) ? best : undefined;
}

/** The end of an error message: a likely correction, or else the choices. */
export function hint(name: string, known: Iterable<string>): string {
  const names = [...known];
  const best = nearest(name, names);
  if (best !== undefined) return `; did you mean \`${best}\`?`;
  if (names.length === 0) return '; there are none to choose from';
  return `; use one of ${names.slice(0, 30).join(', ')}${names.length > 30 ? ', …' : ''}`;
}

/** Someone else's text, made short and printable for a message, a log line or a text column. */
export function excerpt(text: string, length = 80): string {
  const cut = text.length > length ? `${text.slice(0, length)}…` : text;
  return cut.toWellFormed().replace(/[\p{Cc}\p{Cf}]/gu, '\uFFFD');
}
