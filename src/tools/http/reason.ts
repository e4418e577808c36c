import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';

const MAX_LENGTH = 800;
const MAX_ITEMS = 20;
const MAX_DEPTH = 4;
const SENTENCE_KEYS = [
  'message',
  'msg',
  'detail',
  'error_description',
  'errorMessage',
  'Message',
  'error',
  'title',
];
const LIST_KEYS = ['error', 'errors', 'errorMessages', 'detail', 'details', 'message', 'invalid-params'];

const textOf = (value: Json | undefined): string | undefined =>
  typeof value === 'string' && value.trim() !== '' ? value.trim() : undefined;

/** The field that one entry of a list of errors is about. */
function fieldOf({ field, param, loc, path, source }: JsonObject): string | undefined {
  const steps = [loc, path].find(Array.isArray)?.filter((step) => typeof step !== 'object');
  return (
    textOf(field) ??
    textOf(param) ??
    steps?.join('.') ??
    (isObject(source) ? textOf(source.pointer) : undefined)
  );
}

/** Only what is written for a reader is taken, so that a trace or an echo of the request stays with the operator. */
function sentencesIn(value: Json | undefined, depth: number, byField: boolean): string[] {
  if (depth > MAX_DEPTH) return [];
  if (Array.isArray(value))
    return value.slice(0, MAX_ITEMS).flatMap((item) => sentencesIn(item, depth + 1, false));
  if (!isObject(value)) return [textOf(value) ?? []].flat();

  const field = fieldOf(value);
  const sentence =
    SENTENCE_KEYS.map((key) => textOf(value[key])).find(Boolean) ??
    (field || (depth > 0 && !byField) ? textOf(value.code) : undefined);
  const listed = LIST_KEYS.filter((key) => typeof value[key] === 'object').flatMap((key) =>
    sentencesIn(value[key], depth + 1, key === 'errors'),
  );
  const named = [...(sentence ? [field ? `${field}: ${sentence}` : sentence] : []), ...listed];
  if (named.length > 0 && !byField) return named;
  // `{ "email": ["is taken"] }`, at the top or under `errors`.
  return Object.entries(value)
    .filter(([key, item]) => byField || (Array.isArray(item) && !/stack|trace/i.test(key)))
    .slice(0, MAX_ITEMS)
    .flatMap(([key, item]) => sentencesIn(item, depth + 1, isObject(item)).map((text) => `${key}: ${text}`));
}

/** Why an API refused a request, in its own words, from the shapes that error bodies commonly have. */
export function reasonIn(body: Json): string | undefined {
  if (typeof body === 'string' && /^\s*[<{[]/.test(body)) return undefined;
  const reason = [...new Set(sentencesIn(body, 0, false))].join('; ');
  if (reason.length <= MAX_LENGTH) return reason || undefined;
  // Cut between words: half of a secret would not be recognized, and so not masked.
  const cut = reason.lastIndexOf(' ', MAX_LENGTH - 2);
  return cut > 0 ? `${reason.slice(0, cut)} …` : undefined;
}
