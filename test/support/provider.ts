import { createServer, type IncomingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';

export interface ProviderRequest {
  api: 'openai' | 'anthropic' | 'embeddings';
  path: string;
  headers: IncomingHttpHeaders;
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- whatever the client sent
  body: any;
  /** The system prompt and the last user message, whichever format they came in. */
  system: string;
  user: string;
}

export type ProviderReply =
  | string
  | { text?: string; toolCalls?: { id: string; name: string; args: unknown }[]; cutOff?: boolean }
  | { vectors: number[][] }
  | { status: number; headers?: Record<string, string>; raw?: string }
  /** Never answer; send headers and half a body, then nothing; or drop the connection. */
  | { fault: 'hang' | 'stall' | 'reset' };

type Script = (request: ProviderRequest) => ProviderReply | Promise<ProviderReply>;
type Turn = Extract<ProviderReply, { cutOff?: boolean }>;

const pieces = (text: string) => text.match(/[^]{1,7}/gu) ?? [];
const textIn = (content: unknown): string =>
  Array.isArray(content) ? content.map((part) => part.text ?? '').join('') : String(content ?? '');

function openAi({ text, toolCalls = [], cutOff }: Turn, model: string) {
  const finish_reason = cutOff ? 'length' : toolCalls.length > 0 ? 'tool_calls' : 'stop';
  const calls = toolCalls.map(({ id, name, args }) => ({
    id,
    type: 'function',
    function: { name, arguments: JSON.stringify(args) },
  }));
  const head = { id: 'chatcmpl-1', created: 1, model };
  const message = {
    role: 'assistant',
    content: text ?? null,
    ...(calls.length > 0 && { tool_calls: calls }),
  };
  const chunk = (delta: object, finish: string | null = null) =>
    `data: ${JSON.stringify({ ...head, object: 'chat.completion.chunk', choices: [{ index: 0, delta, finish_reason: finish }] })}\n\n`;
  return {
    whole: {
      ...head,
      object: 'chat.completion',
      choices: [{ index: 0, message, finish_reason }],
      usage: { prompt_tokens: 1, completion_tokens: 1, total_tokens: 2 },
    },
    events: [
      chunk({ role: 'assistant' }),
      ...pieces(text ?? '').map((content) => chunk({ content })),
      ...calls.flatMap((call, index) => [
        chunk({ tool_calls: [{ index, ...call, function: { name: call.function.name, arguments: '' } }] }),
        ...pieces(call.function.arguments).map((part) =>
          chunk({ tool_calls: [{ index, function: { arguments: part } }] }),
        ),
      ]),
      chunk({}, finish_reason),
      'data: [DONE]\n\n',
    ],
  };
}

function anthropic({ text, toolCalls = [], cutOff }: Turn, model: string) {
  const stop_reason = cutOff ? 'max_tokens' : toolCalls.length > 0 ? 'tool_use' : 'end_turn';
  const content = [
    ...(text === undefined ? [] : [{ type: 'text', text }]),
    ...toolCalls.map(({ id, name, args }) => ({ type: 'tool_use', id, name, input: args })),
  ];
  const usage = { input_tokens: 1, output_tokens: 1 };
  const head = { id: 'msg_1', type: 'message', role: 'assistant', model, stop_sequence: null, usage };
  const event = (type: string, data = {}) => `event: ${type}\ndata: ${JSON.stringify({ type, ...data })}\n\n`;
  return {
    whole: { ...head, content, stop_reason },
    events: [
      event('message_start', { message: { ...head, content: [], stop_reason: null } }),
      ...content.flatMap((block, index) => {
        const isText = 'text' in block;
        const deltas = isText
          ? pieces(block.text).map((part) => ({ type: 'text_delta', text: part }))
          : pieces(JSON.stringify(block.input)).map((part) => ({
              type: 'input_json_delta',
              partial_json: part,
            }));
        const empty = isText ? { ...block, text: '' } : { ...block, input: {} };
        return [
          event('content_block_start', { index, content_block: empty }),
          ...deltas.map((delta) => event('content_block_delta', { index, delta })),
          event('content_block_stop', { index }),
        ];
      }),
      event('message_delta', { delta: { stop_reason, stop_sequence: null }, usage }),
      event('message_stop'),
    ],
  };
}

function send(response: ServerResponse, { api, body }: ProviderRequest, reply: ProviderReply) {
  const json = { 'content-type': 'application/json' };
  if (typeof reply === 'string') reply = { text: reply };
  if ('fault' in reply) {
    if (reply.fault === 'reset') response.destroy();
    if (reply.fault === 'stall') response.writeHead(200, json).write('{"id":');
  } else if ('status' in reply) {
    const error = { type: 'error', error: { type: 'api_error', message: `Scripted ${reply.status}` } };
    response.writeHead(reply.status, { ...json, ...reply.headers }).end(reply.raw ?? JSON.stringify(error));
  } else if ('vectors' in reply) {
    const data = reply.vectors.map((embedding, index) => ({ object: 'embedding', index, embedding }));
    response.writeHead(200, json).end(JSON.stringify({ object: 'list', model: body.model, data }));
  } else {
    const { whole, events } = (api === 'anthropic' ? anthropic : openAi)(reply, body.model);
    if (!body.stream) return void response.writeHead(200, json).end(JSON.stringify(whole));
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    for (const event of events) response.write(event);
    response.end();
  }
}

const APIS = {
  '/v1/chat/completions': 'openai',
  '/v1/messages': 'anthropic',
  '/v1/embeddings': 'embeddings',
} as const;

/**
 * A stand-in on loopback for OpenAI's chat and embeddings APIs and Anthropic's messages API, streamed or not.
 *
 * @example
 * const provider = await startProvider();
 * provider.answer({ status: 429 }, 'safe'); // in turn; the last one repeats
 * provider.answer((request) => (request.user.includes('wire') ? 'injection' : 'safe'));
 */
export async function startProvider() {
  const requests: ProviderRequest[] = [];
  let script: (Script | ProviderReply)[] = [{ status: 500 }];

  const server = createServer(async (incoming, response) => {
    const path = incoming.url ?? '';
    const api = APIS[path.split('?')[0] as keyof typeof APIS];
    if (!api) return void response.writeHead(404).end();
    try {
      const body = JSON.parse(Buffer.concat(await incoming.toArray()).toString());
      const last = (role: string) =>
        body.messages?.findLast((m: { role: string }) => m.role === role)?.content;
      const [system, user] = [textIn(body.system ?? last('system')), textIn(last('user'))];
      const request = { api, path, headers: incoming.headers, body, system, user };
      requests.push(request);
      const step = (script.length > 1 ? script.shift() : script[0]) ?? { status: 500 };
      send(response, request, typeof step === 'function' ? await step(request) : step);
    } catch (error) {
      response.writeHead(400).end(String(error));
    }
  });
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;

  return {
    url,
    /** The manifest's `providers`, pointing here. */
    providers: {
      openai: { kind: 'openai' as const, base_url: `${url}/v1`, api_key: 'openai-test-key' },
      anthropic: { kind: 'anthropic' as const, base_url: url, api_key: 'anthropic-test-key' },
    },
    /** What has come in since the last `answer`. */
    requests,
    answer(...steps: (Script | ProviderReply)[]) {
      script = steps;
      requests.length = 0;
    },
    async close() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
