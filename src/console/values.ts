import type { Json, JsonObject } from '../policy/values/json.js';
import { button, counted, h, type Child } from './dom.js';

const FIRST_ITEMS = 20;
const MORE_ITEMS = 200;
const LONG_TEXT = { characters: 400, lines: 8 };
const DEEPEST_LAYOUT = 4;
const WIDEST_TABLE = 8;

/** Draws one value, at a depth. A preview has its own, which also knows `before` and `after`. */
export type Draw = (value: Json, depth: number) => Child;

export function isRecord(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function own(record: JsonObject, key: string): Json | undefined {
  return Object.hasOwn(record, key) ? record[key] : undefined;
}

/** Fills `into` with the first items, and returns the button that says how many more there are. */
export function inPages<Item>(
  items: Item[],
  into: Element,
  draw: (item: Item) => Node[] | Node,
  first = FIRST_ITEMS,
): Child {
  let shown = 0;
  const show = (count: number): void => {
    into.append(...items.slice(shown, (shown += count)).flatMap(draw));
    more.textContent = `Show more (${(items.length - shown).toLocaleString('en')} not shown)`;
    if (shown >= items.length) more.remove();
  };
  const more = button('', () => show(MORE_ITEMS), 'more');
  show(first);
  return shown < items.length && more;
}

/** Long text says how long it is, so that nothing can hide below a run of blank lines. */
export function text(value: string): Child {
  if (value.trim() === '' && /^[ \t\n]*$/.test(value))
    return h('span.absent', {}, value ? `blank text, ${counted(value.length, 'character')}` : 'empty text');
  const lines = value.split('\n').length;
  if (value.length <= LONG_TEXT.characters && lines <= LONG_TEXT.lines) return h('bdi.text', {}, value);
  const size = `${counted(value.length, 'character')} on ${counted(lines, 'line')}; scroll to read all of it`;
  return [h('div.text.long', { tabindex: 0 }, value), h('small', {}, size)];
}

export function pairs(entries: [string, Child][]): HTMLElement {
  return h('dl.pairs', {}, entries.map(pair));
}

function pair([key, value]: [string, Child]): HTMLElement[] {
  return [h('dt', {}, key), h('dd', {}, value)];
}

function grid(rows: JsonObject[], columns: string[], draw: Draw, depth: number): Child {
  const sideOf = (column: string): string | undefined =>
    ['before', 'after'].includes(column) ? column : undefined;
  const cell = (value: Json | undefined): Child =>
    value === undefined ? h('span.absent', {}, 'absent') : draw(value, depth);
  const body = h('tbody');
  const more = inPages(rows, body, (row) =>
    h(
      'tr',
      {},
      columns.map((column) => h('td', { class: sideOf(column) }, cell(own(row, column)))),
    ),
  );
  const head = h(
    'thead',
    {},
    h(
      'tr',
      {},
      columns.map((column) => h('th', { scope: 'col' }, column)),
    ),
  );
  return [h('div.scrolls', {}, h('table.grid', {}, head, body)), more];
}

function list(items: Json[], draw: Draw, depth: number): Child {
  if (items.every(isRecord) && items.length > 1) {
    const columns = [...new Set(items.flatMap(Object.keys))];
    const flat = items.every((row) => !Object.values(row).some(isRecord));
    if (flat && columns.length > 0 && columns.length <= WIDEST_TABLE)
      return grid(items, columns, draw, depth);
  }
  const into = h('ul.items');
  return [into, inPages(items, into, (item) => h('li', {}, draw(item, depth)))];
}

/** Any JSON, legibly: records as names and values, rows as a table, and all text as text. */
export function drawValue(value: Json, depth = 0, draw: Draw = drawValue): Child {
  if (typeof value === 'string') return text(value);
  if (typeof value !== 'object' || value === null) return h('code.literal', {}, String(value));
  if (Object.keys(value).length === 0)
    return h('span.absent', {}, Array.isArray(value) ? 'empty list' : 'empty');
  if (depth >= DEEPEST_LAYOUT) return h('code', {}, text(JSON.stringify(value)));
  if (Array.isArray(value)) return list(value, draw, depth + 1);
  const into = h('dl.pairs');
  return [into, inPages(Object.entries(value), into, ([key, item]) => pair([key, draw(item, depth + 1)]))];
}
