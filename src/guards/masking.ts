import { type DataKind, type Detector, DETECTORS } from './detectors.js';

/** A stretch of text to hide. */
export interface Span {
  /** What it is, such as `card`. It is replaced by `[CARD]`. */
  name: string;
  start: number;
  end: number;
}

export interface Finding extends Span {
  name: DataKind;
  /** Where the match began: before `start` if the value has a label. */
  matchStart: number;
}

const SCANNERS = DETECTORS.map((detector): [Detector, RegExp] => [
  detector,
  new RegExp(`${detector.start}(?:${detector.body.source})`, `g${detector.body.flags}`),
]);

/** Personal data and secrets of the given kinds, in matches that begin at `from` or later. */
export function findPersonalData(text: string, kinds: readonly DataKind[], from = 0): Finding[] {
  const findings: Finding[] = [];
  for (const [{ kind, confirm }, scanner] of SCANNERS) {
    if (!kinds.includes(kind) || (kind === 'email' && !text.includes('@'))) continue;
    scanner.lastIndex = from;
    for (let match = scanner.exec(text); match; match = scanner.exec(text)) {
      const label = match[1]?.length ?? 0;
      const value = match[0].slice(label);
      const [start, length] = [match.index + label, confirm ? confirm(value) : value.length];
      if (length > 0) findings.push({ name: kind, matchStart: match.index, start, end: start + length });
      // A false alarm may overlap the real thing, as in `2024 4111 1111 1111 1111`.
      scanner.lastIndex = length > 0 ? start + length : match.index + 1;
    }
  }
  return findings;
}

/** `text` from `from` to `to`, with each span replaced by its name. Spans that overlap become one. */
export function maskSpans(text: string, spans: readonly Span[], from = 0, to = text.length): string {
  let [masked, position] = ['', from];
  for (const { name, start, end } of spans.toSorted((a, b) => a.start - b.start || b.end - a.end)) {
    if (start >= position) masked += `${text.slice(position, start)}[${name.toUpperCase()}]`;
    position = Math.max(position, end);
  }
  return masked + text.slice(position, to);
}
