import type { Logger } from 'pino';
import type { Masked, Redactor } from './redactor.js';

export type Log = Masked<Logger>;

/** Masks the message and the fields of every line, also in its children. Ids are Toolgate's own, and stay whole. */
export function maskedLog(log: Logger, redactor: () => Redactor): Log {
  const mask = (part: unknown, key = ''): unknown => {
    if (typeof part === 'string') return key.endsWith('_id') ? part : redactor()(part);
    if (Array.isArray(part)) return part.map((item) => mask(item));
    if (part instanceof Error) return mask({ type: part.name, message: part.message, stack: part.stack });
    // An instance, such as a request, is left to its serializer.
    if (part?.constructor !== Object) return part;
    return Object.fromEntries(Object.entries(part).map(([name, field]) => [name, mask(field, name)]));
  };
  const wrapped = Object.create(log) as Record<string, unknown>;
  for (const level of ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const)
    wrapped[level] = (...parts: unknown[]) =>
      log.isLevelEnabled(level) && log[level](...(mask(parts) as [string]));
  wrapped.child = (fields: object, options?: object) =>
    maskedLog(log.child<never>(mask(fields) as object, options), redactor);
  return wrapped as unknown as Log;
}
