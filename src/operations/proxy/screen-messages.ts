import { leavesOf, type Json } from '../../policy/values/json.js';
import { maskParts, screenInput, type Screened } from '../../screening/text.js';
import { storedVerdicts, storeMarks, storeVerdict } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import { addUserWordsOnce } from '../../store/sessions/provenance.js';
import { ToolgateError } from '../../api/error.js';
import type { Gate } from '../gate.js';
import { drawInputAllowance, guardEntry, recordGuard } from '../calls/guard-text.js';
import { keyOf, memory } from './cache.js';

export interface UserMessage {
  text: string;
  /** The pieces that `text` was joined from. */
  parts: string[];
  /** No reply follows it yet. */
  latest: boolean;
  /** Takes a new text for each of `parts`. */
  replace(parts: string[]): void;
}

export interface ScreenedMessages {
  /** What to answer in the model's place, when the user's latest message is blocked. */
  refusal?: string;
  /** Stores the messages as the user's words. It is left for later, since only judging a call or a result needs it. */
  keep(): Promise<void>;
}

/** An allowed message's text is left out: the request brings it. */
type Verdict = Omit<Screened, 'text'> & { text?: string };

const WITHHELD = '[Toolgate withheld this message.]';

const verdicts = memory<Verdict>();
const remembered = memory<true>();

const MOST_PROMPTS = 20;
const promptKey = (text: string): string => keyOf('prompt', text.trim());

/** A tool may be another agent, whose conversation then opens with the model's argument in the user's place. */
export function notePrompts({ store }: Gate, session: Session, args: Json): Promise<void> {
  const texts = leavesOf(args).flatMap(({ value }) =>
    typeof value === 'string' && value.trim() ? value : [],
  );
  return storeMarks(
    store,
    session,
    texts
      .sort((a, b) => b.length - a.length)
      .slice(0, MOST_PROMPTS)
      .map(promptKey),
  );
}

async function drawAllowance(gate: Gate, session: Session): Promise<void> {
  const limited = await drawInputAllowance(gate, session);
  if (!limited) return;
  await recordGuard(gate, session, 'input', { action: 'block', reasons: ['rate_limit'] });
  const details = { retry_after_seconds: Math.ceil((limited.retryAfterMs ?? 1000) / 1000) };
  throw new ToolgateError(429, 'rate_limited', 'Too many messages. Wait, then send this one again.', details);
}

/** A check that could not run blocks the message now, and is tried again next time. */
const isFinal = ({ reasons }: Verdict): boolean =>
  !reasons.some((reason) => /^(classifier|embeddings)_failed/.test(reason));

/** Runs the input guard on each message once, however many turns repeat it, and rewrites those that it changes. */
export async function screenUserMessages(
  gate: Gate,
  session: Session,
  messages: UserMessage[],
  trust: boolean,
): Promise<ScreenedMessages> {
  const { store } = gate;
  const { manifest, version } = gate.policies.current;
  const { classifier, similarity, topics } = manifest.guards.input;
  // Patterns give the same answer every time, and sooner than the database would.
  const asksModel = classifier || similarity !== undefined || topics.description !== undefined;
  if (messages.some(({ latest }) => latest)) await drawAllowance(gate, session);

  const cache = verdicts(gate);
  const keyed = messages.map((message) => ({ message, key: keyOf(session.id, version, message.text) }));
  const unknown = asksModel ? keyed.map(({ key }) => key).filter((key) => !cache.has(key)) : [];
  const stored = await storedVerdicts<Verdict>(store, session, unknown);

  const judge = async (key: string, text: string, latest: boolean): Promise<Verdict> => {
    const screened = await screenInput(manifest, text);
    const verdict = screened.action === 'allow' ? { ...screened, text: undefined } : screened;
    if (verdict.action === 'allow' && !asksModel) return verdict;
    await store.transact(async (tx) => {
      const first = !isFinal(verdict) || (await storeVerdict(tx, session, key, verdict));
      const onRecord = verdict.action === 'mask' || (verdict.action === 'block' && !latest);
      if (first && onRecord) tx.audit(guardEntry(session, 'input', verdict));
    });
    return verdict;
  };

  const words = new Map<string, string>();
  let refusal: string | undefined;
  for (const { message, key } of keyed) {
    const known = cache.get(key);
    const verdict = known ?? stored.get(key) ?? (await judge(key, message.text, message.latest));
    if (!known && isFinal(verdict)) cache.set(key, verdict);
    const { action, text = message.text } = verdict;
    const { parts } = message;
    if (action === 'block') message.replace(parts.map(() => WITHHELD));
    if (action === 'mask')
      message.replace(parts.length > 1 ? maskParts(manifest.guards.input, parts) : [text]);
    if (action !== 'block') words.set(key, text);
    else if (message.latest) {
      // Each attempt is on record, also one that repeats an earlier one.
      await recordGuard(gate, session, 'input', verdict);
      refusal = text;
    }
  }

  const keep = async (): Promise<void> => {
    // A delegated session's "user" is the agent above it.
    if (!trust || session.parentId !== null) return;
    const done = remembered(gate);
    const fresh = [...words].filter(([key, text]) => !done.has(key) && !text.includes('<evidence-'));
    if (fresh.length === 0) return;
    const [opening] = keyed;
    const prompts = opening && !done.has(opening.key) ? opening.message.parts.map(promptKey) : [];
    const byModel = (await storedVerdicts(store, session, prompts)).size > 0 ? opening?.key : undefined;
    await addUserWordsOnce(
      store,
      session,
      fresh.flatMap(([key, text]) => (key === byModel ? [] : text)),
    );
    for (const [key] of fresh) done.set(key, true);
  };
  return { refusal, keep };
}
