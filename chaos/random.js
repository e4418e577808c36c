import { createHash } from 'node:crypto';

/** A stream of choices fixed by its names. Each actor has its own, so that timing cannot change what it draws. */
export function randomFor(...names) {
  let drawn = 0;
  const next = () =>
    createHash('sha256')
      .update(JSON.stringify([names, drawn++]))
      .digest()
      .readUInt32BE() /
    2 ** 32;
  const between = (low, high) => low + Math.floor(next() * (high - low + 1));
  const pick = (items) => items[between(0, items.length - 1)];
  return {
    between,
    pick,
    chance: (share) => next() < share,
    /** One key of `weights`, each as often as its whole-number value says. */
    weighted: (weights) => pick(Object.entries(weights).flatMap(([key, times]) => Array(times).fill(key))),
    shuffled: (items) =>
      items
        .map((item) => [next(), item])
        .sort(([left], [right]) => left - right)
        .map(([, item]) => item),
  };
}
