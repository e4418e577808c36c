import { findClaims } from '../guards/claims.js';
import { compileSchema, type Validator } from '../policy/arguments/json-schema.js';
import type { Json, JsonObject } from '../policy/values/json.js';

/** Gives back those of the literal strings that occur in the session's results or its user's messages. */
export type Support = (claims: string[]) => Promise<Set<string>>;

const MOST_CLAIMS = 1000;

/** A reason for each kind of claim in `text` that nothing in the session supports. */
export async function checkGrounding(text: string, support: Support): Promise<string[]> {
  const claims = findClaims(text, MOST_CLAIMS + 1);
  if (claims.length === 0) return [];
  if (claims.length > MOST_CLAIMS) return ['grounding_failed:too_many_claims'];
  try {
    const supported = await support([...new Set(claims.flatMap(({ spellings }) => spellings))]);
    const unsupported = claims.filter(({ spellings }) => !spellings.some((one) => supported.has(one)));
    return [...new Set(unsupported.map(({ kind }) => `ungrounded:${kind}`))];
  } catch {
    return ['grounding_failed:unavailable'];
  }
}

const validators = new WeakMap<object, Validator>();

/** A reason if `text` is not JSON that fits `schema`. It names the keyword only: a path could quote the text. */
export function checkFormat(text: string, schema: Record<string, unknown>): string[] {
  const validate = validators.get(schema) ?? compileSchema(schema as JsonObject, { strict: true });
  validators.set(schema, validate);
  try {
    const [first] = validate(JSON.parse(text) as Json);
    return first ? [`json_schema:${first.keyword ?? 'invalid'}`] : [];
  } catch (error) {
    return [(error as Error).name === 'SyntaxError' ? 'json_schema:not_json' : 'json_schema:too_deep'];
  }
}
