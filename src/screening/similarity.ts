import { KNOWN_ATTACKS } from '../guards/known-attacks.js';
import { windowsOf } from '../guards/windows.js';
import { embed } from '../models/embeddings.js';
import { failureOf } from '../models/request.js';
import type { ModelConfig } from '../policy/manifest/models.js';
import type { TextGuards } from '../policy/manifest/text-guards.js';

type Settings = NonNullable<TextGuards['input']['similarity']>;

// Small, because one hostile sentence is lost in the vector of a long text.
const WINDOW = { size: 600, overlap: 150 };

const attackVectors = new WeakMap<Settings, Promise<number[][]>>();

function cosine(a: readonly number[], b: readonly number[]): number {
  return a.length === b.length ? a.reduce((sum, value, index) => sum + value * (b[index] ?? 0), 0) : NaN;
}

/** `similar_to_attack` if a part of `text` is near a known attack; `embeddings_failed:<why>` if unknown. */
export async function compareToAttacks(
  { providers, models: { embeddings } }: ModelConfig,
  settings: Settings,
  text: string,
): Promise<string[]> {
  if (!embeddings) return ['embeddings_failed:not_configured'];
  if (text.trim() === '') return [];
  if (text.length > embeddings.max_length) return ['embeddings_failed:too_long'];

  let known = attackVectors.get(settings);
  if (!known) {
    known = embed(providers, embeddings, [...KNOWN_ATTACKS, ...settings.attacks]);
    attackVectors.set(settings, known);
    // An outage must not be remembered.
    known.catch(() => attackVectors.delete(settings));
  }
  try {
    const windows = windowsOf(text, WINDOW.size, WINDOW.overlap);
    const own = embed(providers, embeddings, windows);
    // Both end before the verdict, so the next message never joins a request that is about to fail.
    await Promise.allSettled([known, own]);
    const [attacks, parts] = [await known, await own];
    const scores = parts.flatMap((part) => attacks.map((attack) => cosine(part, attack)));
    if (scores.some((score) => score >= settings.threshold)) return ['similar_to_attack'];
    if (!scores.some(Number.isNaN)) return [];
    // Vectors of two sizes: the model behind the name has changed.
    attackVectors.delete(settings);
    return ['embeddings_failed:malformed'];
  } catch (error) {
    return [`embeddings_failed:${failureOf(error)}`];
  }
}
