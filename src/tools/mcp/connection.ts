import { Client, ProtocolError, SdkHttpError, SseError, type Tool } from '@modelcontextprotocol/client';
import { z } from 'zod';
import type { Pass } from '../../outbound/agent.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import type { McpServer } from '../../policy/manifest/actions.js';
import { version } from '../../version.js';
import { LocalTransport } from './local.js';
import { passes, remoteTransport, type SignIn } from './remote.js';

/** A tool as its server lists it. Only its name is sure to be usable. */
export type ListedTool = JsonObject & { name: string };

/** Long enough for `npx` or `uvx` to fetch a server on its first start. */
const CONNECT_MS = 120_000;
/** A remote server that is silent for this long is tried afresh: the request may have left on a half-open socket. */
const REMOTE_CONNECT_MS = 10_000;
const LIST_MS = 30_000;
const MAX_PAGES = 1000;
const MAX_TOOLS = 5000;

// Looser than the SDK's, which would refuse a whole list for one malformed tool.
const page = z.looseObject({ tools: z.array(z.custom<Json>()), nextCursor: z.string().nullish() });

function isListed(tool: Json): tool is ListedTool {
  return isObject(tool) && typeof tool.name === 'string' && /^[^\p{Cc}\p{Cs}]{1,512}$/u.test(tool.name);
}

function within(ms: number, handshake: Promise<void>): Promise<void> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`its handshake timed out after ${ms / 1000} s`)), ms);
    void handshake.then(resolve, reject).finally(() => clearTimeout(timer));
    timer.unref();
  });
}

export interface ConnectionEvents {
  onToolsChanged(): void;
  onClosed(): void;
}

/** One life of a server process, or one session with a remote server. */
export class Connection {
  #client?: Client;
  #local?: LocalTransport;
  #tools = new Map<string, ListedTool>();
  #closed = false;
  readonly #calls = new Set<Promise<unknown>>();

  constructor(
    private readonly spec: McpServer,
    private readonly baseDir: string,
    private readonly events?: ConnectionEvents,
    private readonly signIn?: SignIn,
  ) {}

  /** Which account's token it sends, if the server has `oauth`. */
  get account(): 'listing' | 'caller' | undefined {
    return this.spec.oauth && (this.signIn?.quiet ? 'caller' : 'listing');
  }

  get lastWords(): string {
    return this.#local?.lastWords ?? '';
  }

  get hasSession(): boolean {
    return this.spec.type === 'sse' || this.#client?.transport?.sessionId !== undefined;
  }

  /** The older handshake comes first, because many servers of that age crash or hang on the newer one's probe. */
  async open(): Promise<void> {
    try {
      await this.#handshake('legacy');
    } catch (error) {
      const refused =
        error instanceof ProtocolError || (error instanceof SdkHttpError && error.status === 400);
      if (!refused || this.#closed) throw error;
      await this.#client?.close();
      await this.#handshake('auto');
    }
  }

  /** Every page. A cursor that comes round again ends the list. */
  async listTools(): Promise<ListedTool[]> {
    const client = this.#connected();
    if (!client.getServerCapabilities()?.tools) return [];
    const tools = new Map<string, ListedTool>();
    const cursors = new Set<string | undefined>();
    const signal = AbortSignal.timeout(LIST_MS);
    for (let cursor: string | undefined; !cursors.has(cursor);) {
      if (cursors.add(cursor).size > MAX_PAGES || tools.size > MAX_TOOLS)
        throw new Error(`its list of tools is over the limit of ${MAX_PAGES} pages or ${MAX_TOOLS} tools`);
      const params = cursor === undefined ? {} : { cursor };
      const answer = await client.request({ method: 'tools/list', params }, page, { signal });
      for (const tool of answer.tools.filter(isListed)) if (!tools.has(tool.name)) tools.set(tool.name, tool);
      cursor = answer.nextCursor ?? undefined;
    }
    this.#tools = tools;
    return [...tools.values()];
  }

  async callTool(
    params: { name: string; arguments: JsonObject; _meta: JsonObject; requestState?: string },
    options: { signal: AbortSignal; timeout: number },
    pass?: Pass,
  ): Promise<JsonObject> {
    // With no output schema the SDK does not throw for an effect that happened, and with a definition it never resends.
    const inputSchema = this.#tools.get(params.name)?.inputSchema ?? { type: 'object' };
    const toolDefinition = { name: params.name, inputSchema } as Tool;
    const call = passes.run(pass, () =>
      this.#connected().callTool(params, { ...options, toolDefinition, allowInputRequired: true }),
    );
    this.#calls.add(call);
    try {
      return (await call) as JsonObject;
    } finally {
      this.#calls.delete(call);
    }
  }

  /** Calls in flight get their answers first: cutting them off would leave them in doubt. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#calls);
    await Promise.allSettled([this.#client?.close(), this.#local?.close()]);
  }

  #connected(): Client {
    if (!this.#client) throw new Error('the connection has not been opened');
    return this.#client;
  }

  async #handshake(mode: 'legacy' | 'auto'): Promise<void> {
    if (this.#closed) throw new Error('the connection was closed');
    const tools = { autoRefresh: false, debounceMs: 0, onChanged: () => this.events?.onToolsChanged() };
    const client = new Client(
      { name: 'toolgate', version },
      { versionNegotiation: { mode }, listChanged: this.signIn?.quiet ? undefined : { tools } },
    );
    this.#client = client;
    this.#local = this.spec.command ? new LocalTransport(this.spec, this.baseDir) : undefined;
    let cause: unknown;
    const transport = this.#local ?? remoteTransport(this.spec, (error) => (cause = error), this.signIn);
    const timeout = this.#local ? CONNECT_MS : REMOTE_CONNECT_MS;
    // The SDK times only its requests, and would wait for ever on a notification or for an event stream to open.
    await within(timeout, client.connect(transport, { timeout })).catch((error: unknown) => {
      throw error instanceof SseError ? (cause ?? error) : error;
    });
    // An SSE session lasts as long as its stream. The SDK would open another, and use it with no handshake.
    client.onerror = (error) => void (error instanceof SseError && client.close().catch(() => undefined));
    client.onclose = () => this.events?.onClosed();
    // Not every server that announces changes says beforehand that it will.
    client.setNotificationHandler('notifications/tools/list_changed', () => this.events?.onToolsChanged());
  }
}
