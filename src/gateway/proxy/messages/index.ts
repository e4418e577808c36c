import type { JsonObject } from '../../../policy/values/json.js';
import { freshId } from '../wire-calls.js';
import type { Dialect } from '../dialect.js';
import { errorBody } from '../errors.js';
import { relayMessages } from './reply.js';
import { readMessages } from './request.js';

/** Anthropic's Messages. */
export const messages: Dialect = {
  kind: 'anthropic',
  path: '/v1/messages',
  namesEvents: true,
  read: readMessages,
  relay: relayMessages,
  heartbeat() {
    let started = false;
    return { sending: () => void (started = true), beat: () => (started ? { type: 'ping' } : undefined) };
  },
  emptyReply(model, stream): JsonObject[] {
    const usage = { input_tokens: 0, output_tokens: 0 };
    const ending = { stop_reason: 'end_turn', stop_sequence: null };
    const message = {
      id: freshId('msg'),
      type: 'message',
      role: 'assistant',
      model,
      content: [],
      ...ending,
      usage,
    };
    if (!stream) return [message];
    return [
      { type: 'message_start', message: { ...message, stop_reason: null } },
      { type: 'message_delta', delta: ending, usage },
      { type: 'message_stop' },
    ];
  },
  failureIn: (event) => (event.type === 'error' ? event : undefined),
  errorEvent: (error) => errorBody('anthropic', error),
};
