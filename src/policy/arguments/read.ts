import type { z } from 'zod';
import { parseExact } from '../values/exact-json.js';
import { whyNotJson } from '../values/plain-json.js';
import { isObject, type JsonObject } from '../values/json.js';
import { MAX_ARGUMENT_BYTES, MAX_ARGUMENT_DEPTH } from '../values/size-limits.js';
import { convertArguments } from './convert.js';
import { inCurrentWords } from './dialects.js';
import { compileSchema, explainMismatches, type Mismatch } from './json-schema.js';
import { isOversized } from './size.js';

export type Arguments =
  { ok: true; args: JsonObject } | { ok: false; problem: string; mismatches?: Mismatch[] };

/** Takes what a model sent, as an object or as JSON text, to the one form that is judged, shown and run. */
export type ArgumentReader = (sent: unknown) => Arguments;

const TOO_LARGE = { ok: false, problem: 'they are over the limit of 1 MiB' } as const;

/** What a model sent as an object, before any schema is applied. Broken text is never repaired. */
export function asObject(sent: unknown): Arguments {
  if (sent === undefined || (typeof sent === 'string' && sent.trim() === '')) return { ok: true, args: {} };
  let value: unknown = sent;
  if (typeof sent === 'string') {
    if (isOversized(sent)) return TOO_LARGE;
    const parsed = parseExact(sent, MAX_ARGUMENT_DEPTH);
    if (!parsed.ok) return parsed;
    value = parsed.value;
  }
  if (!isObject(value)) return { ok: false, problem: 'they must be a JSON object' };
  const problem = whyNotJson(value, MAX_ARGUMENT_DEPTH);
  if (problem)
    return {
      ok: false,
      problem: problem.replace('too deeply', `more than ${MAX_ARGUMENT_DEPTH} levels deep`),
    };
  return Buffer.byteLength(JSON.stringify(value)) > MAX_ARGUMENT_BYTES
    ? TOO_LARGE
    : { ok: true, args: value };
}

function refuse(mismatches: Mismatch[]): Arguments {
  return { ok: false, problem: explainMismatches(mismatches), mismatches };
}

export function zodMismatches(error: z.ZodError): Mismatch[] {
  return error.issues
    .slice(0, 10)
    .map(({ path, message }) => ({ path: path.map(String).join('.'), message }));
}

/** Throws when `schema` is broken. With `refined`, zod's own checks run too. In JSON Schema itself a default is only a note, hence `fill`. */
export function argumentReader(
  schema: JsonObject,
  { refined, fill = false, upstream }: { refined?: z.ZodType; fill?: boolean; upstream?: boolean } = {},
): ArgumentReader {
  const validate = compileSchema(schema, { upstream });
  // Conversion changes only what does not fit, so with nothing to fill in, arguments that fit need none.
  const asSent = !refined && !(fill && JSON.stringify(schema).includes('"default"'));
  const current = inCurrentWords(schema);
  return (sent) => {
    const object = asObject(sent);
    if (!object.ok || (asSent && validate(object.args).length === 0)) return object;
    const args = convertArguments(object.args, current, fill);
    const mismatches = validate(args);
    if (mismatches.length > 0) return refuse(mismatches);
    if (!refined) return { ok: true, args };
    // Rules must see what the function will see, such as a string after `.trim()`.
    const parsed = refined.safeParse(args);
    return parsed.success
      ? { ok: true, args: parsed.data as JsonObject }
      : refuse(zodMismatches(parsed.error));
  };
}
