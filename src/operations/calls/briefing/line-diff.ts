import { diffWordsWithSpace, structuredPatch } from 'diff';
import type { DiffLine } from '../../../policy/call/briefing.js';

// An agent chooses these texts, and comparing takes time that grows with their length times their difference.
const MAX_CHARACTERS = 500_000;
const MAX_CHANGED_LINES = 400;
const MAX_MARKED = { pairs: 50, characters: 2000, words: 40 };

const KINDS: Record<string, DiffLine['kind']> = { ' ': 'same', '+': 'added', '-': 'removed' };
const HUNK = /^@@ -\d+(?:,(\d+))? \+\d+(?:,(\d+))? @@/;

function lineOf(text: string): DiffLine {
  const kind = KINDS[text[0] ?? ''];
  return kind ? { kind, parts: [text.slice(1)] } : { kind: 'note', parts: [text] };
}

function markPair(removed: DiffLine, added: DiffLine): void {
  const [before, after] = [removed.parts.join(''), added.parts.join('')];
  if (before.length + after.length > MAX_MARKED.characters) return;
  const words = diffWordsWithSpace(before, after, { maxEditLength: MAX_MARKED.words });
  if (!words) return;
  const side = (own: 'added' | 'removed', other: 'added' | 'removed'): string[] =>
    words.flatMap((word) => (word[other] ? [] : word[own] ? ['', word.value] : [word.value, '']));
  removed.parts = side('removed', 'added');
  added.parts = side('added', 'removed');
}

/** Where some lines are replaced by as many others, marks the words that differ. */
function markWords(lines: DiffLine[]): DiffLine[] {
  const runAt = (from: number, kind: DiffLine['kind']): number => {
    let to = from;
    while (lines[to]?.kind === kind) to++;
    return to - from;
  };
  for (let at = 0, left = MAX_MARKED.pairs; at < lines.length && left > 0;) {
    const removed = runAt(at, 'removed');
    const added = runAt(at + removed, 'added');
    for (let index = 0; removed === added && index < removed && left-- > 0; index++)
      markPair(lines[at + index] as DiffLine, lines[at + removed + index] as DiffLine);
    at += removed + added || 1;
  }
  return lines;
}

/** Undefined when the texts are the same, or are too long or too different to compare. */
export function diffOfTexts(before: string, after: string): DiffLine[] | undefined {
  if (before === after || before.length + after.length > MAX_CHARACTERS) return undefined;
  // Two fragments that both lack a final line break do not differ in it.
  const end = before.endsWith('\n') || after.endsWith('\n') ? '' : '\n';
  const [old, fresh] = [before && before + end, after && after + end];
  const patch = structuredPatch('', '', old, fresh, '', '', { context: 3, maxEditLength: MAX_CHANGED_LINES });
  return (
    patch &&
    markWords(patch.hunks.flatMap(({ newStart, lines }) => [`From line ${newStart}`, ...lines].map(lineOf)))
  );
}

/** For a text that a tool wrote as a unified diff. No line of it is dropped: what is outside a hunk is a note. */
export function linesOfPatch(text: string): DiffLine[] | undefined {
  const lines = text.length > MAX_CHARACTERS ? [] : text.replace(/\n{1,2}$/, '').split('\n');
  if (!lines.some((line) => HUNK.test(line))) return undefined;
  let left = 0;
  return markWords(
    lines.map((line): DiffLine => {
      const hunk = HUNK.exec(line);
      if (hunk) left = Number(hunk[1] ?? 1) + Number(hunk[2] ?? 1);
      if (hunk || left <= 0) return { kind: 'note', parts: [line] };
      const read = lineOf(line);
      left -= { same: 2, added: 1, removed: 1, note: 0 }[read.kind];
      return read;
    }),
  );
}
