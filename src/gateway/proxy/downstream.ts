import type { ServerResponse } from 'node:http';
import type { FastifyReply } from 'fastify';
import type { JsonObject } from '../../policy/values/json.js';
import type { Dialect, Heartbeat } from './dialect.js';
import { stringIn, writeWire } from './wire-json.js';

const KEEP_ALIVE_MS = 10_000;

/** The client's end of one reply, streamed or whole. */
export class Downstream {
  /** The provider's headers that the client gets. */
  headers: Record<string, string> = {};
  /** Once a stream has started, an error can only be an event in it. */
  started = false;
  readonly #raw: ServerResponse;
  readonly #heartbeat?: Heartbeat;

  constructor(
    private readonly reply: FastifyReply,
    private readonly dialect: Dialect,
    readonly stream: boolean,
  ) {
    this.#raw = reply.raw;
    this.#heartbeat = dialect.heartbeat?.();
  }

  get gone(): boolean {
    return this.#raw.destroyed && !this.#raw.writableEnded;
  }

  /** Resolves when the client can take more, so that a slow one slows the provider and fills no buffer. */
  async send(events: JsonObject[]): Promise<void> {
    if (events.length === 0 || this.#write(this.#frames(events)) || this.gone) return;
    await new Promise<void>((resolve) => {
      const done = (): void => resolve(void this.#raw.off('drain', done).off('close', done));
      this.#raw.on('drain', done).on('close', done);
    });
  }

  /** Keeps the client, and what lies between, from closing an idle connection. */
  keepAlive(): void {
    if (!this.stream) return;
    const beat = this.#heartbeat?.beat();
    this.#write(`: keep-alive\n\n${beat ? this.#frames([beat]) : ''}`);
  }

  finish(events: JsonObject[]): void {
    if (!this.stream) return this.whole(200, writeWire(events[0] ?? {}));
    this.#end(this.#frames(events) + (this.dialect.namesEvents ? '' : 'data: [DONE]\n\n'));
  }

  fail(event: JsonObject): void {
    if (this.stream) this.#end(this.#frames([event]));
    else this.whole(200, writeWire(event));
  }

  whole(status: number, text: string, type = 'application/json'): void {
    void this.reply.code(status).headers(this.headers).type(type).send(text);
  }

  #frames(events: JsonObject[]): string {
    for (const event of events) this.#heartbeat?.sending(event);
    const name = ({ type }: JsonObject): string =>
      this.dialect.namesEvents ? `event: ${stringIn(type).replace(/[\r\n]/g, '') || 'error'}\n` : '';
    return events.map((event) => `${name(event)}data: ${writeWire(event)}\n\n`).join('');
  }

  #end(text: string): void {
    this.#write(text);
    this.#raw.end();
  }

  #write(text: string): boolean {
    if (!this.started) this.#start();
    return this.#raw.destroyed || this.#raw.writableEnded || this.#raw.write(text);
  }

  #start(): void {
    this.started = true;
    this.reply.hijack();
    if (this.gone) return;
    this.#raw.writeHead(200, {
      ...this.headers,
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-store',
      'x-accel-buffering': 'no',
    });
    const timer = setInterval(() => this.keepAlive(), KEEP_ALIVE_MS);
    this.#raw.once('close', () => clearInterval(timer));
  }
}
