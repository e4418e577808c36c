import { replaceVerdicts, storedVerdicts } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Gate } from '../gate.js';
import { keyOf } from './cache.js';

/** Items of replies that the provider has stored, as JSON text by id. A session may name only those that it was given. */
export type GivenItems = Map<string, string>;

const itemKey = (id: string): string => keyOf('item', id);

export function keepItems({ store }: Gate, session: Session, items: GivenItems): Promise<void> {
  return replaceVerdicts(store, session, new Map([...items].map(([id, text]) => [itemKey(id), { text }])));
}

export async function recallItems({ store }: Gate, session: Session, ids: string[]): Promise<GivenItems> {
  const stored = await storedVerdicts<{ text: string }>(store, session, ids.map(itemKey));
  return new Map(
    ids.flatMap((id) => {
      const item = stored.get(itemKey(id));
      return item ? [[id, item.text]] : [];
    }),
  );
}
