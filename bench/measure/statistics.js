/** The median and the 99th percentile, by nearest rank. With under 100 samples the latter is the slowest. */
export function spreadOf(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  const rank = (share) => sorted[Math.ceil(share * sorted.length) - 1];
  return { median_ms: rank(0.5), p99_ms: rank(0.99) };
}
