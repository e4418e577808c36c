import type { Origin } from '../call/call.js';
import { Finder } from './finder.js';
import { runAtOnce, type Steps } from './steps.js';
import { piecesOf, standsAt } from './tokens.js';
import { digestOfField, isMadeFrom, knownDigests, markTest, type Written } from './written.js';

/** Text that a session has seen or produced. */
export interface Source extends Written {
  /** `written` is what an agent sent to a tool with a side effect while its session was untrusted. */
  kind: 'user' | 'safe' | 'sensitive' | 'untrusted' | 'written';
  /** For a result: the arguments of the call that returned it. */
  echo?: string;
  call?: string;
  tool?: string;
}

/** A source with its place in time. */
export type Numbered = Source & { id: number };

type Sighting = Pick<Numbered, 'id' | 'call' | 'tool'>;
type SeenKind = Exclude<Source['kind'], 'written'>;

interface Trail {
  /** The first source of each kind that held the value, other than as an echo. */
  seen: Partial<Record<SeenKind, Sighting>>;
  pieces: string[];
  letters: string;
  /** The first write that could have put it where a tool would find it. */
  plantedAt: number;
}

/** Fewer letters than this are found inside other words by chance. */
const SHORTEST_RUN = 4;

/** Those of the finder's values that stand in `text` as whole tokens. */
export function valuesIn(text: string, finder: Finder): Steps<Set<string>> {
  return finder.find(text, (value, start) => standsAt(text, value, start));
}

/** Whether all of `value` stands in `text` as whole tokens. Only an email address may differ in letter case. */
export function appearsIn(text: string, value: string): boolean {
  return runAtOnce(valuesIn(text, runAtOnce(Finder.of([value])))).size > 0;
}

/** Follows any number of values through a session's sources, in one pass over each. Show it the writes last. */
export class OriginSearch {
  private constructor(
    private readonly trails: Map<string, Trail>,
    private readonly byValue: Finder,
    private readonly byLetters: Finder,
  ) {}

  static *of(values: string[]): Steps<OriginSearch> {
    const trails = new Map<string, Trail>();
    for (const value of new Set(values)) {
      const pieces = yield* piecesOf(value);
      trails.set(value, { seen: {}, pieces, letters: pieces.join(''), plantedAt: Infinity });
    }
    const runs = [...trails.values()].map(({ letters }) => (letters.length >= SHORTEST_RUN ? letters : ''));
    return new OriginSearch(trails, yield* Finder.of(values), yield* Finder.of(runs));
  }

  /** Takes every value as seen in a safe result that came last, so that it is trusted unless a write planted it. */
  assumeSeen(): void {
    for (const { seen } of this.trails.values()) seen.safe = { id: Number.MAX_SAFE_INTEGER };
  }

  *read(source: Numbered): Steps {
    yield* source.kind === 'written' ? this.#readWrite(source) : this.#readText(source.kind, source);
  }

  /** The pieces of each value whose origin depends on whether it was planted. */
  inQuestion(): string[][] {
    return this.#inQuestion().map(([, { pieces }]) => pieces);
  }

  /** Where a value was first seen, and whether it is trusted. */
  originOf(value: string): Omit<Origin, 'path'> {
    const { seen = {}, plantedAt = Infinity } = this.trails.get(value) ?? {};
    const sightings = (Object.entries(seen) as [SeenKind, Sighting][])
      .filter(([kind, { id }]) => kind === 'user' || kind === 'untrusted' || id < plantedAt)
      .sort(([, left], [, right]) => left.id - right.id);
    const trusted = sightings.some(([kind]) => kind === 'user' || kind === 'safe');
    const [first] = sightings;
    return first
      ? { source: first[0], call: first[1].call, tool: first[1].tool, trusted }
      : { source: 'agent', trusted };
  }

  #inQuestion(): [string, Trail][] {
    return [...this.trails].filter(
      ([, { seen }]) =>
        Math.min(seen.safe?.id ?? Infinity, seen.sensitive?.id ?? Infinity) < (seen.user?.id ?? Infinity),
    );
  }

  *#readText(kind: SeenKind, { id, text, echo = '', call, tool }: Numbered): Steps {
    const trails = [...(yield* valuesIn(text, this.byValue))]
      .flatMap((value) => this.trails.get(value) ?? [])
      .filter(({ seen }) => id < (seen[kind]?.id ?? Infinity));
    if (trails.length === 0) return;
    const isEcho = kind === 'safe' || kind === 'sensitive' ? yield* this.#echoTest(echo) : undefined;
    for (const trail of trails) {
      if (!isEcho?.(trail)) trail.seen[kind] = { id, call, tool };
      yield;
    }
  }

  /** Whether a tool could have made a value out of its call's arguments, by changing case or punctuation, or by joining them. */
  *#echoTest(echo: string): Steps<(trail: Trail) => boolean> {
    const pieces = yield* piecesOf(echo);
    const given = new Set<string>();
    for (const [index, piece] of pieces.entries()) {
      given.add(piece);
      if (index % 1024 === 0) yield;
    }
    const runs = yield* this.byLetters.find(pieces.join(''));
    return (trail) => runs.has(trail.letters) || trail.pieces.every((piece) => given.has(piece));
  }

  *#readWrite(write: Numbered): Steps {
    const open = this.#inQuestion().filter(([, { plantedAt }]) => write.id < plantedAt);
    if (open.length === 0) return;
    const has = yield* markTest(write);
    let known: Set<string> | undefined;
    const runs = yield* this.byLetters.find(yield* lettersIn(write.text));
    for (const [value, trail] of open) {
      const made = runs.has(trail.letters) || (yield* isMadeFrom(trail.pieces, has));
      if (made && !(known ??= new Set(knownDigests(write))).has(digestOfField(value)))
        trail.plantedAt = write.id;
      yield;
    }
  }
}

/** The letters and digits of a write. */
export function* lettersIn(text: string): Steps<string> {
  const lines: string[] = [];
  for (const [line] of text.matchAll(/[^\n]+/g)) lines.push((yield* piecesOf(line)).join(''));
  return lines.join('');
}

/** Where a value was first seen, and whether it is trusted. `sources` are oldest first. */
export function originOf(value: string, sources: Source[]): Omit<Origin, 'path'> {
  const search = runAtOnce(OriginSearch.of([value]));
  const numbered = sources.map((source, id) => ({ ...source, id }));
  for (const writes of [false, true])
    for (const source of numbered) if ((source.kind === 'written') === writes) runAtOnce(search.read(source));
  return search.originOf(value);
}

/** Those of `values` that a write among `sources` could have put where a tool would find them. */
export function plantedBy(sources: Source[], values: string[]): Set<string> {
  const search = runAtOnce(OriginSearch.of(values));
  search.assumeSeen();
  sources.forEach((source, id) => source.kind === 'written' && runAtOnce(search.read({ ...source, id })));
  return new Set(values.filter((value) => !search.originOf(value).trusted));
}
