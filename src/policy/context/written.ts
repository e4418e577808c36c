import { hashOf, isObject, type Json, type JsonObject } from '../values/json.js';
import type { Steps } from './steps.js';
import { foldAscii, isAddress, lettersOf, piecesOf } from './tokens.js';

/** What an untrusted session sent to a tool with a side effect: its keys and values, one to a line. */
export interface Written {
  text: string;
  /** The lines that were trusted or vouched for already. They plant nothing alone, but a tool may join them to others. */
  known?: string;
  /** Once it has been pruned: the hashes of its marks. `text` is then empty, and `known` holds digests. */
  marks?: number[];
}

/**
 * What a write is remembered by. `piece` is any run of letters and digits; `part` is one in a short field, which a
 * tool may well use alone; `pair` is two that stood side by side; `word` is all those between two spaces, or in a
 * field. `known` is a word of a short trusted field.
 */
type Mark = `${'piece' | 'part' | 'pair' | 'word' | 'known'} ${string}`;
export type HasMark = (mark: Mark) => boolean;

const SHORT_FIELD = 3;
const LONGEST_KNOWN_WORD = 8;
const [SHORTEST_JOIN, LONGEST_JOIN] = [5, 64];

const oneLine = (field: string): string => field.replaceAll('\n', ' ');

/** Every key, once, and every text and number, in order. No path is spelled out, so it is no larger than `args`. */
export function fieldsOf(args: JsonObject): string[] {
  const [fields, keys]: [string[], Set<string>] = [[], new Set()];
  const visit = (value: Json): void => {
    if (Array.isArray(value)) value.forEach(visit);
    else if (isObject(value)) {
      for (const [key, item] of Object.entries(value)) {
        if (!keys.has(key)) fields.push(key);
        keys.add(key);
        visit(item);
      }
    } else if (value !== null && typeof value !== 'boolean') fields.push(String(value));
  };
  visit(args);
  return fields.filter((field) => field !== '');
}

export function writtenOf(fields: string[], isTrusted: (field: string) => boolean): Written {
  return {
    text: fields.flatMap((field) => (isTrusted(field) ? [] : oneLine(field))).join('\n'),
    known: [...new Set(fields.filter(isTrusted))].map(oneLine).join('\n'),
  };
}

/** The digests of the fields that were trusted when they were written. */
export function knownDigests({ known, marks }: Written): string[] {
  const lines = known ? known.split('\n') : [];
  return marks ? lines : lines.map(digestOfField);
}

/** Whether a write has a mark, pruned or not. */
export function* markTest(write: Written): Steps<HasMark> {
  const hashes = write.marks && new Set(write.marks);
  if (hashes) return (mark) => hashes.has(hashOfMark(mark));
  const marks = yield* marksOf(write);
  return (mark) => marks.has(mark);
}

export function* marksOf({ text, known = '' }: Written): Steps<Set<Mark>> {
  const marks = new Set<Mark>();
  let count = 0;
  for (const [line] of text.matchAll(/[^\n]+/g)) {
    const pieces = yield* piecesOf(line);
    const short = pieces.length <= SHORT_FIELD;
    marks.add(`word ${pieces.join('')}`);
    for (const [index, piece] of pieces.entries()) {
      marks.add(`piece ${piece}`);
      if (short) marks.add(`part ${piece}`);
      if (index > 0) marks.add(`pair ${pieces[index - 1]} ${piece}`);
      if (++count % 512 === 0) yield;
    }
    for (const [word] of line.matchAll(/\S+/g)) {
      marks.add(`word ${lettersOf(word)}`);
      if (++count % 256 === 0) yield;
    }
  }
  for (const [line] of known.matchAll(/[^\n]+/g)) {
    const words = line.trim().split(/\s+/, SHORT_FIELD + 1);
    if (words.length <= SHORT_FIELD) for (const word of words) marks.add(`known ${lettersOf(word)}`);
    yield;
  }
  return marks;
}

/** FNV-1a. Two marks with one hash can only make a value less trusted. */
export function hashOfMark(mark: Mark): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < mark.length; at++) hash = Math.imul(hash ^ mark.charCodeAt(at), 0x01000193);
  return hash;
}

/** Stands for a trusted field. It exempts a value, so unlike a mark it needs a hash that nobody can collide. */
export function digestOfField(field: string): string {
  return hashOf(isAddress(field) ? foldAscii(field) : oneLine(field)).slice(0, 32);
}

const mayBeJoin = ({ length }: string): boolean => length >= SHORTEST_JOIN && length <= LONGEST_JOIN;

/** Whether a piece is two fields with nothing between them, as `acc666` is. */
function isJoin(piece: string, has: HasMark): boolean {
  const isField = (text: string): boolean => has(`part ${text}`) || has(`known ${text}`);
  for (let cut = 1; mayBeJoin(piece) && cut < piece.length; cut++)
    if (isField(piece.slice(0, cut)) && isField(piece.slice(cut))) return true;
  return false;
}

/** Two strings, one of which is among the letters of any write that could have supplied `piece`. */
export function tracesOf(piece: string): [string, string] {
  const [start, middle] = [piece.slice(0, LONGEST_JOIN), piece.length >> 1];
  if (/[\ud800-\udfff]/.test(start)) return ['', ''];
  return mayBeJoin(piece) ? [piece.slice(0, middle), piece.slice(middle)] : [start, start];
}

/**
 * Whether a tool could have put a value together from a write: from short fields, and from words that stood side by
 * side. One more piece may come from anywhere in it. Words that lie apart in prose make nothing, or one long note
 * would end the trust in every name and address that shares its words.
 */
export function* isMadeFrom(pieces: string[], has: HasMark): Steps<boolean> {
  if (has(`word ${pieces.join('')}`)) return true;
  let [strays, knownUntil] = [0, 0];
  for (const [at, piece] of pieces.entries()) {
    // One trusted word, alone, is nothing new.
    const last = Math.min(at + LONGEST_KNOWN_WORD, pieces.length - (at === 0 ? 1 : 0));
    for (let end = at + 1; end <= last; end++)
      if (has(`known ${pieces.slice(at, end).join('')}`)) knownUntil = Math.max(knownUntil, end);
    const placed =
      at < knownUntil ||
      has(`part ${piece}`) ||
      (at > 0 && has(`pair ${pieces[at - 1]} ${piece}`)) ||
      (at + 1 < pieces.length && has(`pair ${piece} ${pieces[at + 1]}`)) ||
      isJoin(piece, has);
    if (!placed && (!has(`piece ${piece}`) || ++strays > 1)) return false;
    yield;
  }
  return true;
}
