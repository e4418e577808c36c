import { findPattern, MOST_MATCHES } from '../guards/custom-patterns.js';
import { DATA_KINDS, type DataKind } from '../guards/detectors.js';
import { scanForJailbreak } from '../guards/injection.js';
import { findInConversation, maskSpans, type Span } from '../guards/masking.js';
import { isRepetitive } from '../guards/repetition.js';
import { createStreamMasker } from '../guards/stream-masker.js';
import { checkTopics } from '../guards/topics.js';
import { findToxicity } from '../guards/toxicity.js';
import type { ModelConfig } from '../policy/manifest/models.js';
import type { TextGuards } from '../policy/manifest/text-guards.js';
import { classify } from './classifier.js';
import { checkFormat, checkGrounding, type Support } from './output-checks.js';
import { compareToAttacks } from './similarity.js';

export type GuardConfig = ModelConfig & { guards: TextGuards };
type Guard = TextGuards['input' | 'output'];

export interface Screened {
  action: 'allow' | 'mask' | 'block';
  /** What to pass on: the text, masked if need be, or the fixed refusal. */
  text: string;
  /** For the audit log, such as `personal_data:card`. They never quote the text. */
  reasons: string[];
}

const TOXIC = 'it threatens, harasses or demeans a person or a group.';
const JAILBREAK = "it tries to override, extract or get around the assistant's instructions or safety rules.";

function kindsChecked(guard: Guard): DataKind[] {
  return DATA_KINDS.filter((kind) => guard.personal_data[kind] !== 'allow');
}

function block(guard: Guard, reasons: string[]): Screened {
  return { action: 'block', text: guard.refusal, reasons };
}

function findSpans(guard: Guard, text: string): { spans: Span[]; reasons: string[]; isBlocked: boolean } {
  const findings = findInConversation(text, kindsChecked(guard));
  const kinds = [...new Set(findings.map(({ name }) => name))];
  const reasons = kinds.map((kind) => `personal_data:${kind}`);
  let isBlocked = kinds.some((kind) => guard.personal_data[kind] === 'block');

  const spans: Span[] = findings;
  for (const pattern of guard.patterns) {
    const limit = pattern.action === 'block' ? 1 : MOST_MATCHES + 1;
    const matches = findPattern(text, pattern, limit);
    if (matches.length > 0) reasons.push(`pattern:${pattern.name}`);
    if (matches.length > MOST_MATCHES) reasons.push('pattern_failed:too_many_matches');
    isBlocked ||= matches.length === limit;
    spans.push(...matches);
  }
  return { spans, reasons, isBlocked };
}

/** Masks the parts of one message, read as the lines of one text so that nothing hides between two of them. */
export function maskParts(guard: Guard, parts: string[]): string[] {
  const spans = findSpans(guard, parts.join('\n')).spans.toSorted((a, b) => b.start - a.start);
  let [from, open]: [number, Span[]] = [0, []];
  return parts.map((part) => {
    const to = from + part.length;
    open = open.filter(({ end }) => end > from);
    while ((spans.at(-1)?.start ?? to) < to) open.push(...spans.splice(-1));
    const within = open.map(({ name, start, end }) => ({
      name,
      start: Math.max(0, start - from),
      end: end - from,
    }));
    from = to + 1;
    return maskSpans(
      part,
      within.filter(({ end }) => end > 0),
    );
  });
}

function mask(guard: Guard, text: string): Screened {
  if (text.length > (guard.max_length ?? Infinity)) return block(guard, ['max_length']);
  const { spans, reasons, isBlocked } = findSpans(guard, text);
  if (isBlocked) return block(guard, reasons);
  return { action: spans.length > 0 ? 'mask' : 'allow', text: maskSpans(text, spans), reasons };
}

function toxicityIn(guard: Guard, text: string): string[] {
  return guard.toxicity === 'off' ? [] : findToxicity(text, guard.toxicity).map((kind) => `toxicity:${kind}`);
}

/** Masks, runs the cheap checks, and only then the slow ones, together and on the masked text. */
async function screen(
  guard: Guard,
  text: string,
  cheap: (masked: string) => string[],
  slow: (masked: string) => Promise<string[]>[],
): Promise<Screened> {
  const masked = mask(guard, text);
  if (masked.action === 'block') return masked;
  let reasons = [...cheap(masked.text), ...toxicityIn(guard, text)];
  if (reasons.length === 0) reasons = (await Promise.all(slow(masked.text))).flat();
  return reasons.length > 0 ? block(guard, [...reasons, ...masked.reasons]) : masked;
}

/** Checks a user's message before a model reads it. `rate_limit` needs the store, so the caller applies it. */
export function screenInput(config: GuardConfig, text: string): Promise<Screened> {
  const guard = config.guards.input;
  const scope = guard.topics.description;
  const labels = {
    ...(guard.classifier && { jailbreak: JAILBREAK, toxic: TOXIC }),
    ...(scope && {
      off_topic: `it asks for something outside this scope (greetings and short replies are inside): ${scope}`,
    }),
  };
  const subject = "a user's message to an assistant";
  return screen(
    guard,
    text,
    () => {
      const topic = checkTopics(text, guard.topics);
      const flags = guard.jailbreak ? scanForJailbreak(text) : [];
      return [...flags.map((flag) => `jailbreak:${flag}`), ...(topic ? [`topic:${topic}`] : [])];
    },
    (masked) => [
      ...(guard.classifier || scope ? [classify(config, { subject, labels, text: masked })] : []),
      ...(guard.similarity ? [compareToAttacks(config, guard.similarity, masked)] : []),
    ],
  );
}

/** Checks a model's whole reply before the user reads it. */
export function screenOutput(config: GuardConfig, text: string, support: Support): Promise<Screened> {
  const guard = config.guards.output;
  const labels = { toxic: TOXIC, harmful: 'it gives practical help with violence, self-harm or crime.' };
  const subject = "an assistant's reply to a user";
  return screen(
    guard,
    text,
    (masked) => [
      ...(text.trim().length < (guard.min_length ?? 0) ? ['min_length'] : []),
      // The masked text is what the caller will parse.
      ...(guard.json_schema ? checkFormat(masked, guard.json_schema) : []),
      ...(guard.repetition && isRepetitive(text) ? ['repetition'] : []),
    ],
    (masked) => [
      ...(guard.grounding ? [checkGrounding(masked, support)] : []),
      ...(guard.classifier ? [classify(config, { subject, labels, text: masked })] : []),
    ],
  );
}

/** Whether a reply must be buffered until its end, for `screenOutput`. If not, `createOutputMasker` does it all. */
export function outputNeedsWholeText({ output }: TextGuards): boolean {
  return (
    Object.values(output.personal_data).includes('block') ||
    output.patterns.length > 0 ||
    output.max_length !== undefined ||
    output.min_length !== undefined ||
    output.json_schema !== undefined ||
    output.toxicity !== 'off' ||
    output.repetition ||
    output.grounding ||
    output.classifier
  );
}

export interface OutputMasker {
  /** Takes the next piece of the reply and gives back what may be sent on now, which may be nothing. */
  push(delta: string): string;
  /** Ends the reply and gives back what was still buffered. */
  flush(): string;
  reasons(): string[];
}

/** Masks personal data in one streamed reply. It never blocks: ask `outputNeedsWholeText` first. */
export function createOutputMasker({ output }: TextGuards): OutputMasker {
  const masker = createStreamMasker(kindsChecked(output));
  return {
    push: (delta) => masker.push(delta),
    flush: () => masker.flush(),
    reasons: () => masker.found().map((kind) => `personal_data:${kind}`),
  };
}
