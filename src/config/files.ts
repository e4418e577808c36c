import { createReadStream } from 'node:fs';
import { decodeText } from '../policy/values/decode.js';
import { MAX_MANIFEST_BYTES } from '../policy/values/size-limits.js';
import { ManifestError } from '../policy/manifest/problems.js';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission to read it is denied',
};

/** Reads a file that a person wrote, or standard input for `-`, and stops reading at the limit. Throws a `ManifestError`. */
export async function readText(path: string, maxBytes = MAX_MANIFEST_BYTES): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (path === '-'
      ? process.stdin
      : createReadStream(path)) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > maxBytes) break;
      chunks.push(chunk);
    }
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    throw new ManifestError([`${path}: ${REASONS[code] ?? message}`]);
  }
  if (size > maxBytes)
    throw new ManifestError([`${path}: it is over the limit of ${maxBytes / 1024 / 1024} MiB`]);
  const decoded = decodeText(Buffer.concat(chunks));
  if (!decoded.ok) throw new ManifestError([`${path}: ${decoded.problem}`]);
  return decoded.text;
}
