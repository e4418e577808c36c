import { RE2JS } from 're2js';
import type { Span } from './masking.js';

export interface CustomPattern {
  name: string;
  regex: string;
}

/** One RE2 search is linear, but each may read to the end of the text, so their number needs a bound. */
export const MOST_MATCHES = 200;

const compiled = new WeakMap<CustomPattern, RE2JS>();

/** The first `limit` matches of a manifest's own pattern. */
export function findPattern(text: string, pattern: CustomPattern, limit: number): Span[] {
  const expression = compiled.get(pattern) ?? RE2JS.compile(pattern.regex);
  compiled.set(pattern, expression);
  const spans: Span[] = [];
  const matcher = expression.matcher(text);
  while (spans.length < limit && matcher.find()) {
    spans.push({ name: pattern.name, start: matcher.start(), end: matcher.end() });
  }
  return spans;
}
