// The routes whose answers hold no call to judge.
import { sessionOf } from '../../operations/gate.js';
import { keepCompactions } from '../../operations/proxy/compactions.js';
import { keepItems } from '../../operations/proxy/given-items.js';
import { notFound } from '../../api/error.js';
import type { JsonObject } from '../../policy/values/json.js';
import type { ProviderKind } from '../../policy/manifest/models.js';
import type { Session } from '../../store/sessions/sessions.js';
import { requestContextOf } from '../caller.js';
import { compactionIn } from './compactions.js';
import type { Dialect } from './dialect.js';
import { passOn, tokenOf, untilClosed, type Exchange } from './exchange.js';
import { readConversation, readRequest, screenRequest } from './inbound.js';
import { Meter } from './meter.js';
import { responses } from './responses/index.js';
import { givenItems } from './responses/stored-items.js';
import { send, upstreamFor } from './upstream.js';
import { objectsInReply } from './wire-calls.js';
import { numberIn, objectIn, readWire, writeWire } from './wire-json.js';

const callerOf = ({ gate, request, reply }: Exchange): Session =>
  sessionOf(requestContextOf(gate, request, reply).actor);
const bodyOf = ({ request }: Exchange): JsonObject =>
  readRequest(request.body as Buffer | undefined, tokenOf(request) ?? '').body;

async function forward(
  { gate, dispatcher, request, reply }: Exchange,
  kind: ProviderKind,
  path: string,
  body?: string,
  first?: (text: string) => Promise<void>,
): Promise<void> {
  const upstream = upstreamFor(gate.policies.current, kind);
  const { signal } = untilClosed(reply);
  await passOn(reply, upstream, await send({ dispatcher, upstream, request, path, body, signal }), first);
}

/** The provider reads this conversation, so it is screened as for a turn. */
async function screened(exchange: Exchange, dialect: Dialect): Promise<string> {
  const [{ gate }, session] = [exchange, callerOf(exchange)];
  const { proxy } = upstreamFor(gate.policies.current, dialect.kind);
  const body = bodyOf(exchange);
  const conversation = await readConversation(gate, session, dialect, body);
  // Clients count texts that no user sent, such as files: they are neither a new message nor the user's words.
  for (const message of conversation.userMessages) message.latest = false;
  await screenRequest(gate, session, conversation, { ...proxy, trust_user_messages: false });
  return writeWire(body);
}

/** Counts an OpenAI request against the token budgets. One whose client hangs up is charged by estimate. */
async function metered(
  exchange: Exchange,
  path: string,
  prepare: () => string | Promise<string>,
  read?: (answer: JsonObject) => Promise<void>,
): Promise<void> {
  const meter = new Meter(exchange.gate, callerOf(exchange));
  await meter.check();
  const body = await prepare();
  try {
    await forward(exchange, 'openai', path, body, async (text) => {
      const answer = meter.counts || read ? (readWire(text) ?? {}) : {};
      const usage = objectIn(answer.usage);
      const input = numberIn(usage.input_tokens ?? usage.prompt_tokens) || undefined;
      await meter.charge({ input, output: numberIn(usage.output_tokens) }, body, 0);
      await read?.(answer);
    });
  } catch (error) {
    if (exchange.reply.raw.destroyed) await meter.charge({}, body, 0);
    throw error;
  }
}

export async function countTokens(exchange: Exchange, dialect: Dialect, route: string): Promise<void> {
  await forward(exchange, dialect.kind, `${dialect.path}/${route}`, await screened(exchange, dialect));
}

/** The answer is a shorter history, which is screened again when the client sends it. */
export function compact(exchange: Exchange): Promise<void> {
  return metered(
    exchange,
    `${responses.path}/compact`,
    () => screened(exchange, responses),
    async ({ output }) => {
      const items = objectsInReply(output, 'output');
      await keepItems(exchange.gate, callerOf(exchange), givenItems(items));
      await keepCompactions(exchange.gate, callerOf(exchange), items.flatMap(compactionIn));
    },
  );
}

export function embed(exchange: Exchange): Promise<void> {
  return metered(exchange, '/embeddings', () => writeWire(bodyOf(exchange)));
}

/** The list of models, or one of them. */
export function showModels(exchange: Exchange, kind: ProviderKind): Promise<void> {
  const { id } = exchange.request.params as { id?: string };
  // A server that decodes the path before it resolves it would let `..` reach another route.
  if (id?.split(/[/\\]/).some((step) => /^\.*$/.test(step)) || id?.includes('%')) throw notFound('model');
  const one = id === undefined ? '' : `/${encodeURIComponent(id).replaceAll('%3A', ':')}`;
  return forward(exchange, kind, `${kind === 'anthropic' ? '/v1' : ''}/models${one}`);
}
