import Anthropic from '@anthropic-ai/sdk';
import OpenAI from 'openai';

interface Call {
  id: string;
  name: string;
  args: unknown;
}

const schema = { type: 'object' };
const call = (id, name, args): Call => ({
  id,
  name,
  args: typeof args === 'string' ? JSON.parse(args) : args,
});
const openAi = (url, apiKey, options) =>
  new OpenAI({ baseURL: `${url}/openai/v1`, apiKey, maxRetries: 0, ...options });
const anthropic = (url, apiKey, options) =>
  new Anthropic({ baseURL: `${url}/anthropic`, apiKey, authToken: null, maxRetries: 0, ...options });

/** Each API through its official client, in common terms. `read` gives a reply's text, its calls, and its place in the history. */
export const APIS = {
  chat: {
    path: '/openai/v1/chat/completions',
    format: 'openai',
    client: openAi,
    body: (messages, tools) => ({ messages, tools }),
    tool: (name) => ({ type: 'function', function: { name, parameters: schema } }),
    create: (client, body, options) => client.chat.completions.create(body, options),
    stream: (client, body, options, onText) =>
      client.chat.completions.stream(body, options).on('content', onText).finalChatCompletion(),
    read: ({ choices: [{ message, finish_reason }] }) => ({
      text: message.content ?? '',
      calls: (message.tool_calls ?? []).map((one) => call(one.id, one.function.name, one.function.arguments)),
      wantsTools: finish_reason === 'tool_calls',
      items: [message],
    }),
    called: ({ id, name, args }) => ({
      role: 'assistant',
      tool_calls: [{ id, type: 'function', function: { name, arguments: JSON.stringify(args) } }],
    }),
    result: (id, content) => ({ role: 'tool', tool_call_id: id, content }),
    resultsIn: ({ messages }) =>
      messages.filter(({ role }) => role === 'tool').map((one) => [one.tool_call_id, one.content]),
  },
  responses: {
    path: '/openai/v1/responses',
    format: 'responses',
    client: openAi,
    body: (input, tools) => ({ input, tools }),
    tool: (name) => ({ type: 'function', name, parameters: schema }),
    create: (client, body, options) => client.responses.create(body, options),
    stream: (client, body, options, onText) =>
      client.responses
        .stream(body, options)
        .on('response.output_text.delta', ({ delta }) => onText(delta))
        .finalResponse(),
    read: ({ output }) => ({
      text: output
        .flatMap((item) => item.content ?? [])
        .map(({ text }) => text)
        .join(''),
      calls: output
        .filter(({ type }) => type === 'function_call')
        .map((one) => call(one.call_id, one.name, one.arguments)),
      wantsTools: output.some(({ type }) => type === 'function_call'),
      items: output,
    }),
    called: ({ id, name, args }) => ({
      type: 'function_call',
      call_id: id,
      name,
      arguments: JSON.stringify(args),
    }),
    result: (id, output) => ({ type: 'function_call_output', call_id: id, output }),
    resultsIn: ({ input }) =>
      input.filter(({ type }) => type === 'function_call_output').map((one) => [one.call_id, one.output]),
  },
  messages: {
    path: '/anthropic/v1/messages',
    format: 'anthropic',
    client: anthropic,
    body: (messages, tools) => ({ messages, tools, max_tokens: 100 }),
    tool: (name) => ({ name, input_schema: schema }),
    create: (client, body, options) => client.messages.create(body, options),
    stream: (client, body, options, onText) =>
      client.messages.stream(body, options).on('text', onText).finalMessage(),
    read: ({ content, stop_reason }) => ({
      text: content.map(({ text = '' }) => text).join(''),
      calls: content
        .filter(({ type }) => type === 'tool_use')
        .map((one) => call(one.id, one.name, one.input)),
      wantsTools: stop_reason === 'tool_use',
      items: [{ role: 'assistant', content }],
    }),
    called: ({ id, name, args }) => ({
      role: 'assistant',
      content: [{ type: 'tool_use', id, name, input: args }],
    }),
    result: (id, content) => ({ role: 'user', content: [{ type: 'tool_result', tool_use_id: id, content }] }),
    resultsIn: ({ messages }) =>
      messages
        .flatMap(({ content }) => content)
        .filter(({ type }) => type === 'tool_result')
        .map((one) => [one.tool_use_id, one.content]),
  },
};

export type ApiName = keyof typeof APIS;

/** Every API, whole and streamed. */
export const MODES = Object.keys(APIS).flatMap((name) =>
  [false, true].map((stream) => [name, stream] as [ApiName, boolean]),
);

/** An agent's loop, turn by turn. `options` go to the official client. */
export function conversation(
  url: string,
  token: string,
  name: ApiName,
  stream: boolean,
  tools: string[] = [],
  options = {},
) {
  const api = APIS[name];
  const client = api.client(url, token, options);
  const history = [];
  const self = {
    api,
    history,
    /** The text of the latest reply, as far as it has streamed. */
    streamed: '',
    say: (content) => (history.push({ role: 'user', content }), self),
    report: (id: string, result) => (
      history.push(api.result(id, typeof result === 'string' ? result : JSON.stringify(result))),
      self
    ),
    async next({ signal = undefined, ...fields } = {}) {
      const body = {
        model: 'scripted',
        ...api.body([...history], tools.length > 0 ? tools.map(api.tool) : undefined),
        ...fields,
      };
      self.streamed = '';
      const raw = await (stream
        ? api.stream(client, body, { signal }, (text) => (self.streamed += text))
        : api.create(client, body, { signal }));
      const reply = api.read(raw);
      if (stream) expect(self.streamed).toBe(reply.text);
      history.push(...reply.items);
      return { ...reply, raw };
    },
  };
  return self;
}
