import type { GivenItems } from '../../../operations/proxy/given-items.js';
import type { Json, JsonObject } from '../../../policy/values/json.js';
import { unsupported } from '../errors.js';
import { STORED } from '../fields.js';
import { objectIn, readWire, stringIn, writeWire } from '../wire-json.js';
import { isProviderItem } from './items.js';
import { hasOwnId } from './withheld-calls.js';

const isReference = ({ type, role }: JsonObject): boolean =>
  type === 'item_reference' || (!type && role === undefined);

export function referencesIn({ input }: JsonObject): string[] {
  return Array.isArray(input)
    ? input.map(objectIn).flatMap((item) => (isReference(item) ? stringIn(item.id) : []))
    : [];
}

/** Marks an outline: all that is kept of an item whose copy at the provider is what the client was given. */
const OUTLINE = 'toolgate_outline';
/** The outlines that came from the store. A client could write the mark itself, beside any id. */
const recalled = new WeakSet<JsonObject>();

/** What to keep of a reply's items. A call is kept whole, to match its result, and so is text that was `rewritten`. */
export function givenItems(items: JsonObject[], rewritten = new Set<Json | undefined>()): GivenItems {
  const kept = (item: JsonObject): JsonObject => {
    const { id = '', type = '', role, execution, environment, call_id } = item;
    const asStored = role === 'assistant' ? !hasOwnId(item) && !rewritten.has(id) : isProviderItem(item);
    return asStored
      ? ({ id, type, role, execution, environment, call_id, [OUTLINE]: true } as JsonObject)
      : item;
  };
  return new Map(items.flatMap((item) => (item.id ? [[stringIn(item.id), writeWire(kept(item))]] : [])));
}

/** The item that a reference stands for, or its outline. Any other item is given back. */
export function resolveReference(item: JsonObject, given: GivenItems | undefined, where: string): JsonObject {
  if (!isReference(item)) return item;
  const known = readWire(given?.get(stringIn(item.id)) ?? '');
  if (known?.[OUTLINE]) recalled.add(known);
  if (known) return known;
  throw unsupported(
    `\`${where}\`, a reference to an item that this session was not given`,
    `${STORED}, with \`store: false\``,
  );
}

export const outlineAsReference = (item: JsonObject): JsonObject =>
  recalled.has(item) ? { type: 'item_reference', id: item.id ?? '' } : item;
