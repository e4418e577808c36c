import { isObject, type JsonObject } from '../../../policy/values/json.js';
import type { Heartbeat } from '../dialect.js';
import { numberIn } from '../wire-json.js';

/**
 * Numbers a stream's events, and repeats `response.in_progress`. The official SDK takes that event's response in
 * place of the one that it has put together, so it lists every item so far, and is not sent in the middle of one.
 */
export function heartbeat(): Heartbeat {
  const output: JsonObject[] = [];
  let [response, begun, sequence]: [JsonObject | undefined, number, number] = [undefined, 0, 0];
  return {
    sending(event) {
      event.sequence_number = sequence++;
      if (isObject(event.response)) response = event.response;
      if (event.output_index !== undefined) begun = Math.max(begun, numberIn(event.output_index) + 1);
      if (event.type === 'response.output_item.done' && isObject(event.item)) output.push(event.item);
    },
    beat: () =>
      response && begun === output.length
        ? { type: 'response.in_progress', response: { ...response, status: 'in_progress', output } }
        : undefined,
  };
}
