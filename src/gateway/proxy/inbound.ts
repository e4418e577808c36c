import type { Gate } from '../../operations/gate.js';
import { screenUserMessages, type ScreenedMessages } from '../../operations/proxy/screen-messages.js';
import { screenResults } from '../../operations/proxy/screen-results.js';
import { screenCompactions } from '../../operations/proxy/compactions.js';
import { noteHostedTools } from '../../operations/proxy/hosted-tools.js';
import { mayOffer, mayOfferToolset, recordOffers } from '../../operations/proxy/offered-tools.js';
import { recallItems } from '../../operations/proxy/given-items.js';
import { ToolgateError } from '../../api/error.js';
import { EVIDENCE_PROMPT } from '../../guards/evidence.js';
import { decodeText } from '../../policy/values/decode.js';
import type { JsonObject } from '../../policy/values/json.js';
import type { ProxySettings } from '../../policy/manifest/models.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Conversation, Dialect } from './dialect.js';
import { malformed } from './errors.js';
import { checkCount } from './fields.js';
import { MAX_DEPTH } from './limits.js';
import { readWire } from './wire-json.js';

/** The session's token is taken out wherever it stands, as it would in the output of a tool that lists its environment. */
export function readRequest(bytes: Buffer | undefined, token: string): { text: string; body: JsonObject } {
  const decoded = decodeText(bytes ?? Buffer.alloc(0));
  const text = decoded.ok ? decoded.text.replaceAll(token, '[redacted]') : '';
  const body = readWire(text);
  if (!body)
    throw new ToolgateError(
      400,
      'invalid_request',
      `The body must be a JSON object in UTF-8, at most ${MAX_DEPTH} levels deep.`,
    );
  if (typeof (body.stream ?? false) !== 'boolean') throw malformed('stream', 'true or false');
  return { text, body };
}

/** Reads a request, with the items that it names by id put back as the session was given them. */
export async function readConversation(
  gate: Gate,
  session: Session,
  dialect: Dialect,
  body: JsonObject,
): Promise<Conversation> {
  const ids = dialect.references?.(body) ?? [];
  checkCount(ids, 'item references');
  return dialect.read(body, await recallItems(gate, session, ids));
}

/** Makes a request fit for the provider to see. Every label that it brings is stored by the time this returns. */
export async function screenRequest(
  gate: Gate,
  session: Session,
  conversation: Conversation,
  settings: ProxySettings,
): Promise<ScreenedMessages> {
  const { offers, userMessages, results } = conversation;
  checkCount(offers, 'tools');
  checkCount(userMessages, 'user messages');
  checkCount(results, 'tool results');

  await recordOffers(gate, session, offers);
  const policy = gate.policies.current;
  const removed = new Set<string>();
  const hosted = conversation.keepTools({
    client: (name) => mayOffer(policy, session, name),
    toolset: (name) => mayOfferToolset(policy, session, name),
    hosted: (name) => settings.hosted_tools.includes(name) || !removed.add(name),
  });
  await noteHostedTools(gate, session, 'removed', [...removed]);

  const messages = await screenUserMessages(gate, session, userMessages, settings.trust_user_messages);
  if (messages.refusal !== undefined) return messages;
  await noteHostedTools(gate, session, 'used', hosted);
  await screenCompactions(gate, session, conversation.compactions ?? []);
  const shown = await screenResults(gate, session, results, offers, () => messages.keep());
  // A provider binds its cache and its signed reasoning to all that came before, so nothing is added there later.
  let explained = conversation.opensWithTools();
  if (explained) conversation.instruct(EVIDENCE_PROMPT);
  for (const [result, showing] of shown)
    explained = result.show(showing, explained ? undefined : EVIDENCE_PROMPT) || explained;
  return messages;
}
