import type { Logger } from 'pino';
import { isObject } from '../policy/values/json.js';
import type { Masked, Redactor } from './redactor.js';

export type Log = Masked<Logger>;

/** Masks the message and the fields of every line, also in its children. Ids are Toolgate's own, and stay whole. */
export function maskedLog(log: Logger, redactor: () => Redactor): Log {
  const mask = (part: unknown, key = ''): unknown =>
    typeof part === 'string' && !key.endsWith('_id') ? redactor()(part) : part;
  const maskFields = (part: unknown): unknown =>
    isObject(part) && !(part instanceof Error)
      ? Object.fromEntries(Object.entries(part).map(([key, field]) => [key, mask(field, key)]))
      : mask(part);
  const wrapped = Object.create(log) as Record<string, unknown>;
  for (const level of ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const)
    wrapped[level] = (...parts: unknown[]) =>
      log.isLevelEnabled(level) && log[level](...(parts.map(maskFields) as [string]));
  wrapped.child = (...parts: Parameters<Logger['child']>) =>
    maskedLog(log.child<never>(...(parts as [object])), redactor);
  return wrapped as unknown as Log;
}
