import type { JsonObject } from '../policy/values/json.js';

/** A request that was itself refused, or could not be served. A call that policy denies is an answer, not one of these. */
export class ToolgateError extends Error {
  override name = 'ToolgateError';
  constructor(
    /** The HTTP status, also when no HTTP was involved. */
    readonly status: number,
    readonly code: string,
    message: string,
    readonly details?: JsonObject,
  ) {
    super(message);
  }
}

export function notFound(what: string): ToolgateError {
  return new ToolgateError(404, 'not_found', `There is no such ${what}.`);
}
