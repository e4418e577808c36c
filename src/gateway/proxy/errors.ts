import { ToolgateError } from '../../api/error.js';
import type { JsonObject } from '../../policy/values/json.js';
import type { ProviderKind } from '../../policy/manifest/models.js';

export function malformed(where: string, expected: string): ToolgateError {
  return new ToolgateError(400, 'invalid_request', `\`${where}\` must be ${expected}.`);
}

export function unsupported(what: string, why: string): ToolgateError {
  return new ToolgateError(400, 'unsupported', `Toolgate does not pass on ${what}: ${why}.`);
}

export function badReply(what: string): ToolgateError {
  return new ToolgateError(
    502,
    'bad_provider_reply',
    `The provider's reply ${what}. No tool call in it was released.`,
  );
}

const TYPES: Record<number, string> = {
  401: 'authentication_error',
  403: 'permission_error',
  404: 'not_found_error',
  413: 'request_too_large',
  429: 'rate_limit_error',
};

/** Toolgate's own error, in the shape that the provider's SDK reads. */
export function errorBody(kind: ProviderKind, { status, code, message }: ToolgateError): JsonObject {
  const type = TYPES[status] ?? (status < 500 ? 'invalid_request_error' : 'api_error');
  return kind === 'anthropic'
    ? { type: 'error', error: { type, code, message } }
    : { error: { message, type, param: null, code } };
}
