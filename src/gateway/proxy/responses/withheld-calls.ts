// OpenAI ties a reasoning item to the items that it led to, by their ids, and refuses a history that has one without
// the other. These two functions keep that rule when a call is taken out: one writes the reply, one reads it back.
import type { ProxiedVerdict } from '../../../operations/proxy/replies.js';
import type { JsonObject } from '../../../policy/values/json.js';
import { freshId, noteOf, placeCalls } from '../wire-calls.js';
import { isBlank, objectIn, stringIn, without } from '../wire-json.js';
import { isClientCall, itemFor } from './items.js';

const OWN_ID = /^[a-z]+_toolgate/;

/** Whether Toolgate made this item's id, which the provider therefore does not know. */
export const hasOwnId = ({ id }: JsonObject): boolean => OWN_ID.test(stringIn(id));

const ownId = (like: string): string => freshId(`${/^[a-z]{1,8}(?=_)/.exec(like)?.[0] ?? 'fc'}_toolgate`);

/** A reply's items, with the note and then the released calls where the model's calls were. The first `sent` are fixed. */
export function withVerdict(output: JsonObject[], sent: number, verdict: ProxiedVerdict): JsonObject[] {
  const calls = output.filter(isClientCall);
  const changed = calls.findIndex(({ id, call_id: callId }, index) => {
    const released = verdict.released[index];
    return !released || released.rest.id !== id || (id === undefined && released.id !== callId);
  });
  const intact = changed < 0 ? calls.length : changed;
  const released = verdict.released
    .map(itemFor)
    .map((item, index) => (index < intact || !item.id ? item : { ...item, id: ownId(stringIn(item.id)) }));

  // Later reasoning led to a call that is gone, or that has a new id.
  const cut = changed < 0 ? output.length : output.indexOf(calls[changed] ?? {});
  const items = output.filter(({ type }, index) => type !== 'reasoning' || index < Math.max(cut, sent));
  const text = noteOf(verdict);
  if (text) {
    const first = calls[0] ? Math.max(sent, items.indexOf(calls[0])) : items.length;
    const spoke = items.slice(0, first).some(({ type }) => type === 'message');
    const content = [{ type: 'output_text', text: spoke ? `\n\n${text}` : text, annotations: [] }];
    items.splice(first, 0, {
      type: 'message',
      id: ownId('msg_'),
      role: 'assistant',
      status: 'completed',
      content,
    });
  }
  return placeCalls(items, isClientCall, released);
}

const textOf = ({ content }: JsonObject): string =>
  Array.isArray(content) ? content.map((part) => stringIn(objectIn(part).text)).join('') : stringIn(content);

/** Some clients send a history back without its ids. */
const isNote = (item: JsonObject): boolean =>
  item.role === 'assistant' && (hasOwnId(item) || (!item.id && textOf(item).startsWith('[Toolgate] ')));

/** A history without the ids that Toolgate made, and without the reasoning that has lost its call. */
export function withoutOwnIds(history: JsonObject[]): JsonObject[] {
  const items: JsonObject[] = [];
  history.forEach((item, index) => {
    const note = isNote(item);
    if (!note && !(hasOwnId(item) && isClientCall(item))) return void items.push(item);
    const reasoning = items.splice(items.findLastIndex(({ type }) => type !== 'reasoning') + 1);
    const plain = note ? { role: 'assistant', content: textOf(item) } : without(item, 'id');
    const next = history[index + 1] ?? {};
    if (note && isClientCall(next) && next.id && !hasOwnId(next)) return void items.push(plain, ...reasoning);
    // Compatible services give reasoning as text, tie it to no id, and may insist on having it back.
    items.push(...reasoning.filter(({ id, content }) => !id || !isBlank(content)), plain);
  });
  return items;
}
