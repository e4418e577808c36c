import { parseExact } from '../policy/values/exact-json.js';
import { MAX_RESULT_DEPTH } from '../policy/values/size-limits.js';
import { MAX_RESULT_BYTES, type Outcome } from './outcome.js';

/** The JSON that a tool gave, with no number rounded. Undefined text stands for a value that had no JSON form. */
export function outcomeOfJson(text: string | undefined): Outcome {
  if (text === undefined) return { kind: 'unreadable', reason: 'it cannot be written as JSON' };
  if (Buffer.byteLength(text) > MAX_RESULT_BYTES)
    return { kind: 'unreadable', reason: 'it is over the limit of 16 MiB' };
  const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
  return parsed.ok ? { kind: 'done', value: parsed.value } : { kind: 'unreadable', reason: parsed.problem };
}
