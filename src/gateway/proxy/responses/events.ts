import type { JsonObject } from '../../../policy/values/json.js';
import { objectsInReply } from '../wire-calls.js';

/** The events that stream an item which is already complete. */
export function eventsFor(item: JsonObject, index: number): JsonObject[] {
  const event = (type: string, fields: JsonObject): JsonObject => ({
    type: `response.${type}`,
    output_index: index,
    ...fields,
  });
  const within = (type: string, fields: JsonObject): JsonObject =>
    event(type, { item_id: item.id ?? null, ...fields });
  const between = (empty: JsonObject, events: JsonObject[]): JsonObject[] => [
    event('output_item.added', { item: { ...item, ...empty } }),
    ...events,
    event('output_item.done', { item }),
  ];

  if (item.type === 'function_call') {
    const { name = '', arguments: args = '' } = item;
    return between({ arguments: '', status: 'in_progress' }, [
      within('function_call_arguments.delta', { delta: args }),
      within('function_call_arguments.done', { name, arguments: args }),
    ]);
  }
  if (item.type === 'custom_tool_call') {
    const { input = '' } = item;
    return between({ input: '', status: 'in_progress' }, [
      within('custom_tool_call_input.delta', { delta: input }),
      within('custom_tool_call_input.done', { input }),
    ]);
  }
  if (item.type !== 'message') return between({}, []);
  const parts = objectsInReply(item.content, 'content').flatMap((part, position) => {
    const of = (type: string, fields: JsonObject): JsonObject =>
      within(type, { content_index: position, ...fields });
    const { text = '' } = part;
    if (part.type !== 'output_text')
      return [of('content_part.added', { part }), of('content_part.done', { part })];
    return [
      of('content_part.added', { part: { ...part, text: '' } }),
      of('output_text.delta', { delta: text, logprobs: [] }),
      of('output_text.done', { text, logprobs: [] }),
      of('content_part.done', { part }),
    ];
  });
  return between({ content: [], status: 'in_progress' }, parts);
}
