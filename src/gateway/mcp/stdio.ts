import { createInterface } from 'node:readline';
import { Readable, type Writable } from 'node:stream';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';

export interface Bridge {
  /** The gateway's `/mcp`. It is asked for each message, since a `dev` may have moved. */
  locate(): URL;
  /** Extends the session, when this process opened it. Throws with the reason when it cannot. */
  renew?(): Promise<void>;
  /** A session token. */
  token: string;
  input: Readable;
  output: Writable;
}

function objectIn(text: string): JsonObject {
  try {
    const value = JSON.parse(text) as Json;
    return isObject(value) ? value : {};
  } catch {
    return {};
  }
}

function headerValue(text: string): string {
  return /^[!-~]+$/.test(text) ? text : `=?base64?${Buffer.from(text).toString('base64')}?=`;
}

/** From the 2026 revision on, HTTP repeats parts of the message in headers. */
function routingHeaders({ method, params }: JsonObject): Record<string, string> {
  const { _meta, name } = isObject(params) ? params : {};
  const revision = isObject(_meta) ? _meta['io.modelcontextprotocol/protocolVersion'] : undefined;
  if (typeof revision !== 'string' || typeof method !== 'string') return {};
  return {
    'mcp-protocol-version': headerValue(revision),
    'mcp-method': headerValue(method),
    ...(typeof name === 'string' && { 'mcp-name': headerValue(name) }),
  };
}

/**
 * Serves MCP on a pair of streams by relaying each line to a gateway, until the input ends. Lines pass as
 * text: parsing one and writing it out again could change a number before policy has seen it.
 */
export async function bridgeStdio(bridge: Bridge): Promise<void> {
  const { token, input, output } = bridge;
  const open = new Map<Promise<void>, { message: JsonObject; controller: AbortController }>();
  const write = (line: string): void => void output.write(`${line}\n`);

  async function relay(line: string, message: JsonObject, signal: AbortSignal): Promise<void> {
    const { id } = message;
    const fail = (words: string): void => {
      if (id !== undefined && !signal.aborted)
        write(JSON.stringify({ jsonrpc: '2.0', id, error: { code: -32000, message: words } }));
    };
    const url = bridge.locate();
    try {
      const headers = {
        authorization: `Bearer ${token}`,
        'content-type': 'application/json',
        accept: 'application/json, text/event-stream',
        ...routingHeaders(message),
      };
      const post = (): Promise<Response> =>
        fetch(url, { method: 'POST', headers, body: line, signal, redirect: 'error' });
      let response = await post();
      // Nothing runs before a 401, so the message can be sent again.
      if (response.status === 401 && bridge.renew) {
        await response.body?.cancel();
        const refused = await bridge.renew().catch((error: Error) => error);
        if (refused)
          return fail(
            `The session cannot be renewed, so restart this server in your client. ${refused.message}`,
          );
        response = await post();
      }
      if (response.body && response.headers.get('content-type')?.startsWith('text/event-stream')) {
        for await (const event of createInterface(Readable.fromWeb(response.body)))
          if (event.startsWith('data:')) write(event.slice(5).trim());
        return;
      }
      const text = await response.text();
      if (response.ok) return text === '' ? undefined : write(text);
      const { jsonrpc, error } = objectIn(text);
      if (jsonrpc) return write(JSON.stringify({ jsonrpc, id: id ?? null, error }));
      const said = isObject(error) && typeof error.message === 'string' ? error.message : '';
      fail(`The gateway answered ${response.status}. ${said}`.trim());
    } catch {
      fail(`No answer from the gateway at ${url.origin}. Check that it is running.`);
    }
  }

  const abort = (matches: (message: JsonObject) => boolean): void => {
    for (const { message, controller } of open.values()) if (matches(message)) controller.abort();
  };
  for await (const line of createInterface(input)) {
    if (line.trim() === '') continue;
    const message = objectIn(line);
    const { method, params } = message;
    if (method === 'notifications/cancelled' && isObject(params)) {
      // Hanging up says the same, in every revision.
      abort(({ id }) => id === params.requestId);
      continue;
    }
    const controller = new AbortController();
    const relaying = relay(line, message, controller.signal).then(() => void open.delete(relaying));
    open.set(relaying, { message, controller });
  }
  abort(({ method }) => method === 'subscriptions/listen');
  await Promise.all(open.keys());
}
