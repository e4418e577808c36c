import { StringDecoder } from 'node:string_decoder';
import { createParser } from 'eventsource-parser';
import { badReply } from './errors.js';
import { MAX_REPLY_BYTES, MAX_STREAM_BYTES } from './limits.js';

export async function wholeBody(body: AsyncIterable<Buffer>): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body) {
    if ((size += chunk.length) > MAX_REPLY_BYTES) throw badReply('is over the limit of 16 MiB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

/** The data of each server-sent event, in the batches in which they arrived. */
export async function* eventData(body: AsyncIterable<Buffer>): AsyncGenerator<string[]> {
  const decoder = new StringDecoder();
  const batch: string[] = [];
  let [size, overflowed] = [0, false];
  const parser = createParser({
    maxBufferSize: MAX_REPLY_BYTES,
    onEvent: ({ data }) => void (data.trim() !== '' && batch.push(data)),
    onError: ({ type }) => void (overflowed ||= type === 'max-buffer-size-exceeded'),
  });
  for await (const chunk of body) {
    if ((size += chunk.length) > MAX_STREAM_BYTES) throw badReply('is over the limit of 64 MiB for a stream');
    parser.feed(decoder.write(chunk));
    if (overflowed) throw badReply('has an event over the limit of 16 MiB');
    if (batch.length > 0) yield batch.splice(0);
  }
  // Some servers leave out the last blank line. An event that was really cut short is not JSON, and is refused.
  parser.feed('\n\n');
  if (batch.length > 0) yield batch;
}
