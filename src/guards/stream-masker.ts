import { type DataKind, DETECTORS, LOOK_BEHIND } from './detectors.js';
import { findInConversation, maskSpans } from './masking.js';
import { unfinished } from './unfinished.js';

export interface StreamMasker {
  /** Takes the next piece and gives back all that is now settled, which may be nothing. */
  push(delta: string): string;
  /** Ends the text and gives back the rest. */
  flush(): string;
  /** The kinds masked so far. */
  found(): DataKind[];
}

const OPENINGS = DETECTORS.map(({ kind, start, body }) => ({
  kind,
  pattern: new RegExp(start + unfinished(body.source), `g${body.flags}`),
}));

/** Past this many buffered characters, look again only when they have grown by a quarter: linear, not square. */
const LONG_HOLD = 512;

/** Masks a stream exactly as its whole text would be masked, holding back only what may yet be a match. */
export function createStreamMasker(kinds: readonly DataKind[]): StreamMasker {
  const openings = OPENINGS.filter(({ kind }) => kinds.includes(kind));
  const found = new Set<DataKind>();
  // `text` is the buffered text, after the `sent` characters that patterns look back at.
  let [text, sent, nextLook] = ['', 0, 0];

  function firstOpening(): number {
    // Half of a surrogate pair cannot be encoded on its own.
    let first = text.length - (/[\ud800-\udbff]/.test(text.slice(-1)) ? 1 : 0);
    for (const { pattern } of openings) {
      pattern.lastIndex = sent;
      first = Math.min(first, pattern.exec(text)?.index ?? first);
    }
    return first;
  }

  function release(limit: number): string {
    const findings = limit > sent ? findInConversation(text, kinds, sent) : [];
    let cut = limit;
    for (const { matchStart, end } of findings.toSorted((a, b) => b.matchStart - a.matchStart)) {
      if (matchStart < cut && end > cut) cut = matchStart;
    }
    const settled = findings.filter(({ end }) => end <= cut);
    for (const { name } of settled) found.add(name);
    const masked = maskSpans(text, settled, sent, cut);
    sent = Math.min(cut, LOOK_BEHIND);
    text = text.slice(cut - sent);
    nextLook = text.length > LONG_HOLD ? text.length * 1.25 : 0;
    return masked;
  }

  return {
    push(delta) {
      text += delta;
      return delta === '' || text.length < nextLook ? '' : release(firstOpening());
    },
    flush() {
      const rest = release(text.length);
      [text, sent] = ['', 0];
      return rest;
    },
    found: () => [...found],
  };
}
