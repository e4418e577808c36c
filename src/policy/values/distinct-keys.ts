import type { Json, JsonObject } from './json.js';

/** An object with every entry, where masking has made some keys alike. The second `[EMAIL]` becomes `[EMAIL] (2)`. */
export function withDistinctKeys(entries: Iterable<readonly [string, Json]>): JsonObject {
  const kept = new Map<string, Json>();
  const counts = new Map<string, number>();
  for (const [key, value] of entries) {
    let name = key;
    while (kept.has(name)) {
      counts.set(key, (counts.get(key) ?? 1) + 1);
      name = `${key} (${counts.get(key)})`;
    }
    kept.set(name, value);
  }
  return Object.fromEntries(kept);
}
