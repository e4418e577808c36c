import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Dispatcher } from 'undici';
import { sessionOf, type Gate } from '../../operations/gate.js';
import { judgeProxiedCalls, type ProxiedVerdict } from '../../operations/proxy/replies.js';
import { keyOf } from '../../operations/proxy/cache.js';
import { keepCompactions } from '../../operations/proxy/compactions.js';
import { keepItems } from '../../operations/proxy/given-items.js';
import { noteHostedTools } from '../../operations/proxy/hosted-tools.js';
import { requestContextOf, bearerToken } from '../caller.js';
import { publicError } from '../errors.js';
import type { Dialect, Relay } from './dialect.js';
import { Downstream } from './downstream.js';
import { badReply } from './errors.js';
import { wholeBody } from './events.js';
import { readConversation, readRequest, screenRequest } from './inbound.js';
import { Meter } from './meter.js';
import { Outbound, ProviderFailure } from './outbound.js';
import { collecting } from './text-filters.js';
import { scrubKey, send, upstreamFor, type Answer, type Upstream } from './upstream.js';
import { readWire, stringIn, writeWire } from './wire-json.js';

export interface Exchange {
  gate: Gate;
  dispatcher: Dispatcher;
  request: FastifyRequest;
  reply: FastifyReply;
}

/** After a client has gone, the provider has this long to finish and report its usage. */
const USAGE_GRACE_MS = 3000;

/** Anthropic's clients and Azure's send their key in headers of their own. */
export function tokenOf(request: FastifyRequest): string | undefined {
  const key = request.headers['x-api-key'] || request.headers['api-key'];
  return typeof key === 'string' && key !== '' ? key.trim() : bearerToken(request);
}

/** Aborts `graceMs` after the client's connection has closed. */
export function untilClosed({ raw }: FastifyReply, graceMs = 0): AbortController {
  const controller = new AbortController();
  const closed = (): void =>
    void (raw.writableFinished || setTimeout(() => controller.abort(), graceMs).unref());
  if (raw.destroyed) controller.abort();
  raw.once('close', closed);
  return controller;
}

/** Gives the client an answer that holds nothing of a model's: an error, or a list or a count. `first` reads it before it goes. */
export async function passOn(
  reply: FastifyReply,
  upstream: Upstream,
  { status, headers, contentType, body }: Answer,
  first?: (text: string) => Promise<void>,
): Promise<void> {
  const text = scrubKey(upstream, await wholeBody(body));
  if (status >= 300 && status < 400) throw badReply('is a redirect; correct its `base_url`');
  if (status === 200) await first?.(text);
  void reply
    .code(status)
    .headers(headers)
    .type(contentType.includes('json') ? 'application/json' : 'text/plain')
    .send(text);
}

async function refusing(client: Downstream, dialect: Dialect, model: string): Promise<Relay> {
  const relay = dialect.relay({ stream: client.stream, filter: collecting() });
  await client.send(dialect.emptyReply(model, client.stream).flatMap((event) => relay.push(event)));
  return relay;
}

/** One turn: screen the request, ask the model, screen its text, and release those of its calls that policy permits. */
export async function converse(
  { gate, dispatcher, request, reply }: Exchange,
  dialect: Dialect,
): Promise<void> {
  const { actor, signal = AbortSignal.abort() } = requestContextOf(gate, request, reply);
  const session = sessionOf(actor);
  const upstream = upstreamFor(gate.policies.current, dialect.kind);
  const { text, body } = readRequest(request.body as Buffer | undefined, tokenOf(request) ?? '');
  const conversation = await readConversation(gate, session, dialect, body);
  const client = new Downstream(reply, dialect, body.stream === true);
  const meter = new Meter(gate, session);
  const finish = async (relay: Relay, verdict: ProxiedVerdict): Promise<void> => {
    const events = relay.finish(verdict);
    if (body.store !== false && relay.given) await keepItems(gate, session, relay.given());
    client.finish(events);
  };

  await meter.check();
  const messages = await screenRequest(gate, session, conversation, upstream.proxy);
  if (messages.refusal !== undefined)
    return finish(await refusing(client, dialect, stringIn(body.model)), {
      released: [],
      notes: [messages.refusal],
    });
  if (client.gone) return void reply.hijack();

  const hideUsage = client.stream && meter.counts && dialect.askForUsage?.(body) === true;
  const outbound = new Outbound({
    gate,
    session,
    dialect,
    client,
    hideUsage,
    wantsLogprobs: conversation.wantsLogprobs,
  });
  const provider = untilClosed(reply, meter.counts ? USAGE_GRACE_MS : 0);
  const sent = writeWire(body);
  let billed = false;
  try {
    try {
      const answer = await send({
        dispatcher,
        upstream,
        request,
        path: dialect.path,
        body: sent,
        signal: provider.signal,
      });
      if (answer.status !== 200) return await passOn(reply, upstream, answer);
      billed = true;
      client.headers = answer.headers;
      await outbound.read(answer);
    } finally {
      // Before the reply's calls are judged: the model wrote them after it had read what these tools gave.
      await noteHostedTools(gate, session, 'used', outbound.hosted);
      await keepCompactions(gate, session, outbound.compactions);
      // Before the reply ends, so that the client's next request finds it counted.
      if (billed || provider.signal.aborted) await meter.charge(outbound.usage, sent, outbound.length);
    }
    await messages.keep();
    const { relay, calls, said, blocked } = await outbound.screen();
    if (client.gone) return void reply.hijack();
    if (blocked) return await finish(relay, blocked);
    if (calls.length + conversation.offers.length === 0)
      return await finish(relay, { released: [], notes: [] });

    let requestKey: string | undefined;
    const verdict = await judgeProxiedCalls(gate, session, calls, {
      requestKey: () => (requestKey ??= keyOf(dialect.path, text)),
      offers: conversation.offers,
      said,
      waitMs: upstream.proxy.approval_wait,
      signal,
      gone: () => client.gone,
      onPark: () => client.keepAlive(),
    });
    await finish(relay, verdict);
  } catch (error) {
    provider.abort();
    if (error instanceof ProviderFailure)
      return client.fail(readWire(scrubKey(upstream, writeWire(error.event))) ?? {});
    if (!client.started) throw error;
    client.fail(dialect.errorEvent(publicError(error, request)));
  }
}
