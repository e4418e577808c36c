import type { Gate } from '../../operations/gate.js';
import { guardOutput, recordGuard } from '../../operations/calls/guard-text.js';
import type { ProxiedVerdict } from '../../operations/proxy/replies.js';
import type { JsonObject } from '../../policy/values/json.js';
import { outputNeedsWholeText } from '../../screening/text.js';
import type { Proposal } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Dialect, Relay, TextFilter, Usage } from './dialect.js';
import type { Downstream } from './downstream.js';
import { badReply } from './errors.js';
import { eventData, wholeBody } from './events.js';
import { collecting, masking, replacing } from './text-filters.js';
import type { Answer } from './upstream.js';
import { readWire } from './wire-json.js';

/** The provider said, in a reply that began well, that it has failed. */
export class ProviderFailure extends Error {
  override name = 'ProviderFailure';
  constructor(readonly event: JsonObject) {
    super('the provider reported a failure');
  }
}

export interface Screened {
  relay: Relay;
  calls: Proposal[];
  /** The reply's text, or the end of it, as the output guard left it. */
  said: string;
  /** Set when the output guard blocked the reply, whose calls then go no further. */
  blocked?: ProxiedVerdict;
}

export interface Carrying {
  gate: Gate;
  session: Session;
  dialect: Dialect;
  client: Downstream;
  hideUsage: boolean;
  wantsLogprobs: boolean;
}

/** Carries a provider's reply through the output guard, as far as its tool calls. */
export class Outbound {
  readonly #filter: ReturnType<typeof masking> | ReturnType<typeof collecting>;
  readonly #relay: Relay;
  /** When the guard needs the text whole, the reply is read once to find it, and again from here to send it. */
  readonly #kept: string[] = [];
  #saidDone = false;
  #calls: Proposal[] = [];
  #length = 0;
  #events = 0;

  constructor(private readonly carrying: Carrying) {
    const { gate, client, wantsLogprobs } = carrying;
    const { guards } = gate.policies.current.manifest;
    const whole = !client.stream || wantsLogprobs || outputNeedsWholeText(guards);
    this.#filter = whole ? collecting() : masking(guards);
    this.#relay = this.#relayWith(this.#filter);
  }

  get usage(): Usage {
    return this.#relay.usage;
  }

  get hosted(): string[] {
    return [...this.#relay.hosted];
  }

  get compactions(): string[] {
    return this.#relay.compactions ?? [];
  }

  /** About how many characters the model has written. Most of an event is envelope, around a token or a few. */
  get length(): number {
    return this.carrying.client.stream ? Math.max(4 * this.#events, this.#length / 40) : this.#length;
  }

  async read({ body, contentType }: Answer): Promise<void> {
    const { client, dialect } = this.carrying;
    if (client.stream && contentType.includes('json')) throw badReply('is not a stream');
    const whole = 'text' in this.#filter;
    if (whole) client.keepAlive();
    for await (const batch of client.stream ? eventData(body) : [[await wholeBody(body)]]) {
      const events: JsonObject[] = [];
      try {
        for (const data of batch) {
          this.#saidDone ||= client.stream && data.trim() === '[DONE]';
          if (this.#saidDone) break;
          const event = readWire(data);
          if (!event) throw badReply('is not a JSON object');
          const failure = dialect.failureIn(event);
          if (failure) throw new ProviderFailure(failure);
          this.#length += data.length;
          this.#events++;
          events.push(...this.#relay.push(event));
          if (whole) this.#kept.push(data);
        }
      } finally {
        if (!whole) await client.send(events);
      }
    }
    const { events, calls } = this.#relay.end(this.#saidDone);
    this.#calls = calls;
    if (!whole) await client.send(events);
  }

  /** After `read`. Sends the text, if it was buffered for the guard. */
  async screen(): Promise<Screened> {
    const { gate, session, client } = this.carrying;
    const [filter, calls] = [this.#filter, this.#calls];
    if (!('text' in filter)) {
      const reasons = filter.reasons();
      if (reasons.length > 0) await recordGuard(gate, session, 'output', { action: 'mask', reasons });
      return { relay: this.#relay, calls, said: filter.tail() };
    }

    const interim = calls.length > 0;
    const { action, text } =
      interim && filter.text === ''
        ? { action: 'allow', text: '' }
        : await guardOutput(gate, session, filter.text, { interim });
    if (action === 'allow' && !client.stream) return { relay: this.#relay, calls, said: text };
    const relay = this.#relayWith(action === 'allow' ? collecting() : replacing(text));
    const events = this.#kept.flatMap((data) => relay.push(readWire(data) ?? {}));
    await client.send(events.concat(relay.end(this.#saidDone).events));
    if (action !== 'block') return { relay, calls, said: text };
    // A reply with no text has no place for the refusal but a note.
    return { relay, calls, said: '', blocked: { released: [], notes: filter.text === '' ? [text] : [] } };
  }

  #relayWith(filter: TextFilter): Relay {
    const { dialect, client, hideUsage } = this.carrying;
    return dialect.relay({ stream: client.stream, filter, hideUsage });
  }
}
