import { setTimeout as sleep } from 'node:timers/promises';

/** The pause between two tokens: a model that writes 100 a second. */
export const TOKEN_MS = 10;

/** By model name. Toolgate's masker holds a word back until it knows that the word does not begin an address. */
export const REPLIES = {
  'whole-word': ['Yes, ', 'it is ', 'paid.'],
  'open-word': ['Yes', ', it is', ' paid.'],
};

/** Stands in for a model behind OpenAI's chat API. Its first token leaves at once. */
export async function streamReply(response, { model }) {
  const send = (delta, finish_reason = null) => {
    const choices = [{ index: 0, delta, finish_reason }];
    const chunk = { id: 'chatcmpl-1', object: 'chat.completion.chunk', created: 1, model, choices };
    response.write(`data: ${JSON.stringify(chunk)}\n\n`);
  };
  response.writeHead(200, { 'content-type': 'text/event-stream' });
  send({ role: 'assistant', content: '' });
  for (const [index, content] of REPLIES[model].entries()) {
    if (index > 0) await sleep(TOKEN_MS);
    send({ content });
  }
  send({}, 'stop');
  response.end('data: [DONE]\n\n');
}
