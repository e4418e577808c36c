import { ToolgateError } from '../api/error.js';
import { decodeText } from '../policy/values/decode.js';
import { parseRequest } from '../policy/values/exact-json.js';
import { isObject, type JsonObject } from '../policy/values/json.js';
import { MAX_ARGUMENT_BYTES, MAX_ARGUMENT_DEPTH } from '../policy/values/size-limits.js';

/** Room for the largest arguments however they are escaped: in JSON text inside JSON, `<` may be `\\u003c`. */
export const MAX_BODY_BYTES = 7 * MAX_ARGUMENT_BYTES + 64 * 1024;

/** A request's JSON object, with no value changed on the way. An empty body is an empty object. */
export function parseBody(bytes: Uint8Array, maxDepth = MAX_ARGUMENT_DEPTH + 1): JsonObject {
  const decoded = decodeText(bytes);
  if (!decoded.ok) throw malformed(decoded.problem.replace('save', 'send'));
  const { text } = decoded;
  if (text.trim() === '') return {};
  const parsed = parseRequest(text, maxDepth);
  if (!parsed.ok) throw malformed(parsed.problem);
  if (!isObject(parsed.value)) throw malformed('it must be a JSON object');
  return parsed.value;
}

function malformed(why: string): ToolgateError {
  return new ToolgateError(400, 'invalid_request', `The body cannot be read: ${why}.`);
}
