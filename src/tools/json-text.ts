/** What a function returned, as JSON. Dates become ISO text and bigints their digits. Undefined where `JSON.stringify` would silently lose something. */
export function jsonText(value: unknown): string | undefined {
  try {
    return JSON.stringify(value ?? null, (_, item: unknown) => {
      const kind = Object.prototype.toString.call(item).slice(8, -1);
      if (kind === 'Map' || kind === 'Set' || (kind === 'Number' && !Number.isFinite(item)))
        throw new Error();
      return typeof item === 'bigint' ? String(item) : item;
    });
  } catch {
    return undefined;
  }
}
