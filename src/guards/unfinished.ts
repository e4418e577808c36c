// A negative look-ahead with no group inside, a piece of structure, or (captured) something that reads text.
const PIECE =
  /\(\?!([^()]*)\)|\(\?:|[()|?*+]|\{\d+(?:,\d*)?\}|(\[(?:\\.|[^\]\\])*\]|\\u[\da-f]{4}|\\x[\da-f]{2}|\\.|.)/gis;

function orEnd(source: string): string {
  return source.replace(PIECE, (piece, ahead?: string, atom?: string) => {
    if (ahead !== undefined) return `(?:(?:${orEnd(ahead)})$|${piece})`;
    return atom === undefined ? piece : `(?:${atom}|$)`;
  });
}

/**
 * From one of our own patterns, a pattern that matches wherever the first would run into the end of the
 * text: there, more text could still change the outcome. Each step may be met by the end instead.
 * Deriving it means that a stream cannot drift from what a whole text is checked for.
 */
export function unfinished(source: string): string {
  return `(?:${orEnd(source)})$`;
}
