// Imports nothing, so that users' workflows can load it.

/** Past 2^53 neighbouring integers share one double, so the value may already have been rounded. */
export function isExact(value: number): boolean {
  return Math.abs(value) <= Number.MAX_SAFE_INTEGER;
}

/** Why `JSON.stringify` would lose or change part of a value, if it would. An undefined property is an absent one. */
export function whyNotJson(value: unknown, depthLeft: number): string | undefined {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return undefined;
  if (typeof value === 'number') {
    return isExact(value) ? undefined : `the number ${value} cannot be held exactly; send it as a string`;
  }
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  if (typeof value !== 'object' || (kind !== 'Object' && kind !== 'Array'))
    return `a value of type ${kind} is not JSON`;
  if (depthLeft === 0) return 'it is nested too deeply';
  const items: unknown[] = Array.isArray(value)
    ? value
    : Object.values(value).filter((item) => item !== undefined);
  for (const item of items) {
    const problem = whyNotJson(item, depthLeft - 1);
    if (problem) return problem;
  }
  return undefined;
}
