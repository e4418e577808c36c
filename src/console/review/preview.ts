import type { Json, JsonObject } from '../../policy/values/json.js';
import { badge, counted, h, section, type Child } from '../dom.js';
import { drawValue, inPages, isRecord, own } from '../values.js';

const MANY_RECORDS = 100;

interface Change {
  field: string;
  before?: Json;
  after?: Json;
}

function without(record: JsonObject, ...keys: string[]): JsonObject {
  return Object.fromEntries(Object.entries(record).filter(([key]) => !keys.includes(key)));
}

/** Field by field, where each side is a record or there is none, as when a row is made or deleted. */
function changesOf(before: Json | undefined, after: Json | undefined, field = ''): Change[] {
  const [old, fresh] = field ? [before, after] : [before ?? {}, after ?? {}];
  const keys =
    isRecord(old) && isRecord(fresh) ? [...new Set([...Object.keys(old), ...Object.keys(fresh)])] : [];
  if (!isRecord(old) || !isRecord(fresh) || keys.length === 0) return [{ field, before, after }];
  return keys.flatMap((key) =>
    changesOf(own(old, key), own(fresh, key), field ? `${field}.${key}` : key || '""'),
  );
}

function differs({ before, after }: Change): boolean {
  return JSON.stringify(before) !== JSON.stringify(after);
}

export function drawChanges(changes: Change[]): Child {
  const withFields = changes.some(({ field }) => field);
  const cell = (change: Change, side: 'before' | 'after'): HTMLElement => {
    const value = change[side];
    const shown = value === undefined ? h('span.absent', {}, 'absent') : drawValue(value, 1);
    return h('td', { class: differs(change) ? side : 'same' }, shown);
  };
  const body = h('tbody');
  // What changes comes first, so that it is never behind "Show more".
  const ordered = [...changes.filter(differs), ...changes.filter((change) => !differs(change))];
  const more = inPages(ordered, body, (change) =>
    h(
      'tr',
      {},
      withFields && h('th', { scope: 'row' }, change.field),
      cell(change, 'before'),
      cell(change, 'after'),
    ),
  );
  const titles = [...(withFields ? ['Field'] : []), 'Before', 'After'];
  const head = h(
    'thead',
    {},
    h(
      'tr',
      {},
      titles.map((title) => h('th', { scope: 'col' }, title)),
    ),
  );
  return [h('div.scrolls', {}, h('table.grid.changes', {}, head, body)), more];
}

function drawPart(value: Json, depth: number): Child {
  if (!isRecord(value) || !(Object.hasOwn(value, 'before') || Object.hasOwn(value, 'after')))
    return drawValue(value, depth, drawPart);
  const rest = without(value, 'before', 'after');
  return [
    Object.keys(rest).length > 0 && drawValue(rest, depth, drawPart),
    drawChanges(changesOf(value.before, value.after)),
  ];
}

/** Postgres gives a count as text, and some tools list the records themselves. */
function countIn(affected: Json | undefined): number | undefined {
  if (Array.isArray(affected)) return affected.length;
  if (typeof affected === 'string' && /^\d{1,15}$/.test(affected)) return Number(affected);
  return typeof affected === 'number' && Number.isInteger(affected) ? affected : undefined;
}

export function previewSection(preview: Json | undefined): HTMLElement {
  if (preview === undefined) return section('Preview', h('p.quiet', {}, 'This call has no preview.'));
  const only = Array.isArray(preview) && preview.length === 1 ? preview[0] : preview;
  const count = isRecord(only) ? countIn(only.affected) : undefined;
  if (!isRecord(only) || count === undefined) return section('Preview', drawPart(preview, 0));
  const rest = Array.isArray(only.affected) ? only : without(only, 'affected');
  const touches = badge(`Touches ${counted(count, 'record')}`, count >= MANY_RECORDS ? 'warn' : 'plain');
  return section(['Preview', touches], Object.keys(rest).length > 0 && drawPart(rest, 0));
}
