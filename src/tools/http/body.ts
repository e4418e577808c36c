import { promisify } from 'node:util';
import { brotliDecompress, gunzip, inflate, inflateRaw } from 'node:zlib';
import type { Dispatcher } from 'undici';
import { parseExact } from '../../policy/values/exact-json.js';
import type { Json } from '../../policy/values/json.js';
import { MAX_RESULT_DEPTH } from '../../policy/values/size-limits.js';
import { MAX_RESULT_BYTES, type Outcome } from '../outcome.js';

export type Unreadable = Extract<Outcome, { kind: 'unreadable' }>;
export type Body = Extract<Outcome, { kind: 'done' }> | Unreadable;

const TOO_LARGE: Unreadable = { kind: 'unreadable', reason: 'it is over the limit of 16 MiB' };

function decompress(bytes: Buffer, coding: string): Promise<Buffer> | Buffer {
  const options = { maxOutputLength: MAX_RESULT_BYTES };
  if (coding === 'gzip' || coding === 'x-gzip') return promisify(gunzip)(bytes, options);
  if (coding === 'br') return promisify(brotliDecompress)(bytes, options);
  // Some servers leave out the zlib header, whose first byte names method 8.
  if (coding === 'deflate')
    return promisify(((bytes[0] ?? 0) & 0x0f) === 8 ? inflate : inflateRaw)(bytes, options);
  // Others put `identity`, `none` or a character set here. What is in truth compressed then fails as text.
  return bytes;
}

/** Throws when the connection breaks. */
export async function readText({ body, headers }: Dispatcher.ResponseData): Promise<string | Unreadable> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > MAX_RESULT_BYTES) return TOO_LARGE;
    chunks.push(chunk);
  }
  if (size === 0) return '';
  let bytes: Buffer = Buffer.concat(chunks);
  try {
    const codings = String(headers['content-encoding'] ?? '')
      .toLowerCase()
      .split(',', 3);
    for (const coding of codings.reverse()) bytes = await decompress(bytes, coding.trim());
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') return TOO_LARGE;
    return { kind: 'unreadable', reason: 'it cannot be decompressed' };
  }
  const [, charset = 'utf-8'] = /charset="?([\w-]+)/i.exec(String(headers['content-type'])) ?? [];
  try {
    return new TextDecoder(charset, { fatal: true }).decode(bytes);
  } catch {
    return { kind: 'unreadable', reason: 'it is not text' };
  }
}

function parseLines(text: string): Body {
  const items: Json[] = [];
  for (const [index, line] of text.split('\n').entries()) {
    if (line.trim() === '') continue;
    const parsed = parseExact(line, MAX_RESULT_DEPTH - 1, 'output');
    if (!parsed.ok) return { kind: 'unreadable', reason: `in line ${index + 1}, ${parsed.problem}` };
    items.push(parsed.value);
  }
  return { kind: 'done', value: items };
}

/** JSON as its value, JSON lines as a list, nothing as null, and anything else as text. */
export function parseBody(text: string, contentType: string, mustBeJson: boolean): Body {
  if (/[/-](ndjson|jsonl|jsonlines)\s*(;|$)/i.test(contentType)) return parseLines(text);
  if (text === '' && !mustBeJson) return { kind: 'done', value: null };
  const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
  const labelled = /json\s*(;|$)/i.test(contentType);
  if (parsed.ok && (labelled || mustBeJson || typeof parsed.value === 'object'))
    return { kind: 'done', value: parsed.value };
  return !parsed.ok && (labelled || mustBeJson)
    ? { kind: 'unreadable', reason: parsed.problem }
    : { kind: 'done', value: text };
}
