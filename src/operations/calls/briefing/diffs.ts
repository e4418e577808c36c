import type { Briefing, Diff } from '../../../policy/call/briefing.js';
import type { Call } from '../../../policy/call/call.js';
import { isObject, leavesOf, own, type Json, type JsonObject } from '../../../policy/values/json.js';
import { diffOfTexts, linesOfPatch } from './line-diff.js';

const MAX_COMPARISONS = 20;
const ONE_LINE = 80;
/** As previews name them, and as the editing tools of MCP servers and coding agents do. */
const PAIRS = [
  ['before', 'after'],
  ['oldText', 'newText'],
  ['old_text', 'new_text'],
  ['old_string', 'new_string'],
  ['old_str', 'new_str'],
] as const;

const SIDES: readonly string[] = PAIRS.flat();

const isProse = (value: Json | undefined): boolean =>
  typeof value === 'string' && (value.length > ONE_LINE || value.includes('\n'));

const without = (record: JsonObject, keys: readonly string[]): JsonObject =>
  Object.fromEntries(Object.entries(record).filter(([key]) => !keys.includes(key)));

/** Takes the texts that are better read as a diff out of a value. */
class DiffFinder {
  readonly diffs: Diff[] = [];
  readonly #patches = new Set<string>();
  #repeats = 0;
  #comparisons = 0;

  /** `sent` has the texts of the arguments. A preview that quotes one does not say that it is what changes. */
  constructor(private readonly sent: Set<Json>) {}

  compare(path: string, before: Json | undefined, after: Json | undefined): boolean {
    if (typeof before !== 'string' || typeof after !== 'string' || ![before, after].some(isProse))
      return false;
    const lines = this.#comparisons++ < MAX_COMPARISONS && diffOfTexts(before, after);
    if (lines) this.diffs.push({ path, lines });
    return Boolean(lines);
  }

  /** What is left of `value`. `patches` says whether a text that looks like a diff may be shown as one. */
  take(value: Json, path: string, patches: boolean): Json | undefined {
    const [found, repeats] = [this.diffs.length, this.#repeats];
    if (typeof value === 'string') {
      const lines = patches && found < MAX_COMPARISONS && !this.sent.has(value) && linesOfPatch(value);
      if (!lines) return value;
      // An MCP tool gives its answer twice: as content, and as structured content.
      if (path.startsWith('preview.structuredContent') && this.#patches.has(value)) this.#repeats++;
      else this.diffs.push({ path, lines });
      if (path.startsWith('preview.content')) this.#patches.add(value);
      return undefined;
    }
    if (typeof value !== 'object' || value === null) return value;
    const members = Object.entries(Array.isArray(value) ? value : this.#takePairs(value, path));
    const left = members.flatMap(([key, item]: [string, Json]) => {
      const at = Array.isArray(value) ? `${path}[${key}]` : `${path}.${key}`;
      // A file that holds a patch is still one side of a change, with every line of it new or gone.
      const rest = this.take(item, at, patches && !SIDES.includes(key));
      return rest === undefined ? [] : [[key, rest] as const];
    });
    // Of an MCP content block, only its type would be left.
    const emptied = left.every(([key, item]) => key === 'type' && item === 'text');
    if (emptied && (this.diffs.length > found || this.#repeats > repeats)) return undefined;
    return Array.isArray(value) ? left.map(([, item]) => item) : Object.fromEntries(left);
  }

  #takePairs(record: JsonObject, path: string): JsonObject {
    const pair = PAIRS.find(([old, fresh]) => this.compare(path, own(record, old), own(record, fresh)));
    if (pair) return without(record, pair);
    const [before, after] = [own(record, 'before'), own(record, 'after')];
    if (!isObject(before) || !isObject(after)) return record;
    const taken = Object.keys(before).filter((key) =>
      this.compare(`${path}.${key}`, before[key], own(after, key)),
    );
    return { ...record, before: without(before, taken), after: without(after, taken) };
  }
}

/** What a call changes in a text. The preview is the tool's word, so the agent's arguments are used only if it shows no diff. */
export function diffsOf({ args, preview }: Call): Pick<Briefing, 'diffs' | 'rest_of_preview'> {
  const finder = new DiffFinder(new Set(leavesOf(args ?? null).map(({ value }) => value)));
  const rest = preview === undefined ? undefined : finder.take(preview, 'preview', true);
  if (finder.diffs.length === 0) finder.take(args, 'args', false);
  return { diffs: finder.diffs, rest_of_preview: rest };
}
