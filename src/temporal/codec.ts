import { createCipheriv, createDecipheriv, createSecretKey, randomBytes, type KeyObject } from 'node:crypto';
import type { Payload, PayloadCodec } from '@temporalio/common';
import proto from '@temporalio/proto';
import { z } from 'zod';

export interface CodecKey {
  id: string;
  /** A `KeyObject` and not bytes, so that logging it shows nothing. */
  key: KeyObject;
}

/** A request to the codec route that cannot be served. Its message is safe to send back. */
export class CodecError extends Error {
  override name = 'CodecError';
}

const ENCODING = 'binary/encrypted';
const KEY_ID = 'encryption-key-id';
const [KEY_BYTES, NONCE_BYTES, TAG_BYTES] = [32, 12, 16];
const KEY_HINT = 'write `id:key`, with a key from `openssl rand -base64 32`';
const PayloadMessage = proto.temporal.api.common.v1.Payload;

/**
 * Reads TOOLGATE_CODEC_KEYS: `id:base64,id:base64`. The first key encrypts and all of them decrypt.
 * Errors give an entry's position and none of its text, since a misplaced key could be any part of it.
 */
export function parseCodecKeys(text: string): CodecKey[] {
  const entries = text.split(',').map((entry) => entry.trim());
  const ids = new Set<string>();
  return entries.map((entry, index) => {
    const refuse = (problem: string): never => {
      throw new Error(`TOOLGATE_CODEC_KEYS: entry ${index + 1} ${problem}.`);
    };
    const [, id = '', encoded = ''] = /^([^:]*):(.*)$/s.exec(entry) ?? refuse(`has no id; ${KEY_HINT}`);
    if (!/^[\w.-]{1,32}$/.test(id)) refuse('needs an id of 1 to 32 letters, digits, `.`, `_` or `-`');
    if (ids.has(id)) refuse('has the id of an earlier entry; give each key its own');
    if (!/^[\w+/-]+={0,2}$/.test(encoded)) refuse(`has a key that is not base64; ${KEY_HINT}`);
    const bytes = Buffer.from(encoded, 'base64');
    if (bytes.length !== KEY_BYTES)
      refuse(`has a key of ${bytes.length} bytes, not ${KEY_BYTES}; ${KEY_HINT}`);
    ids.add(id);
    return { id, key: createSecretKey(bytes) };
  });
}

function encrypt(payload: Payload, { id, key }: CodecKey): Payload {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(Buffer.from(id));
  const sealed = [cipher.update(PayloadMessage.encode(payload).finish()), cipher.final()];
  return {
    metadata: { encoding: Buffer.from(ENCODING), [KEY_ID]: Buffer.from(id) },
    data: Buffer.concat([nonce, ...sealed, cipher.getAuthTag()]),
  };
}

function decrypt(payload: Payload, keys: readonly CodecKey[]): Payload {
  const label = (name: string): string => Buffer.from(payload.metadata?.[name] ?? []).toString();
  // History written before the codec was switched on must still replay.
  if (label('encoding') !== ENCODING) return payload;

  const id = label(KEY_ID);
  const named = `key ${JSON.stringify(id.slice(0, 32))}`;
  const key = keys.find((candidate) => candidate.id === id)?.key;
  if (!key) throw new CodecError(`A payload was encrypted with ${named}; add it to TOOLGATE_CODEC_KEYS.`);
  try {
    const data = Buffer.from(payload.data ?? []);
    const nonce = data.subarray(0, NONCE_BYTES);
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(Buffer.from(id)).setAuthTag(data.subarray(-TAG_BYTES));
    const opened = [decipher.update(data.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()];
    return PayloadMessage.decode(Buffer.concat(opened));
  } catch {
    throw new CodecError(
      `A payload does not decrypt with ${named}: it was altered, or that id had another key.`,
    );
  }
}

/**
 * Encrypts Temporal payloads with AES-256-GCM.
 *
 * @example new Client({ dataConverter: { payloadCodecs: [createCodec(parseCodecKeys(text))] } })
 */
export function createCodec(keys: readonly CodecKey[]): PayloadCodec {
  const [current] = keys;
  if (!current) throw new Error(`The codec needs a key; in TOOLGATE_CODEC_KEYS ${KEY_HINT}.`);
  return {
    encode: (payloads) => Promise.resolve().then(() => payloads.map((one) => encrypt(one, current))),
    decode: (payloads) => Promise.resolve().then(() => payloads.map((one) => decrypt(one, keys))),
  };
}

const bytes = z.base64().transform((text) => Buffer.from(text, 'base64'));
const uiBody = z.object({
  payloads: z
    .array(z.object({ metadata: z.record(z.string(), bytes).nullish(), data: bytes.nullish() }))
    .default([]),
});

export interface UiPayloads {
  payloads: { metadata: Record<string, string>; data: string }[];
}

async function forUi(
  body: unknown,
  change: (payloads: Payload[]) => Promise<Payload[]>,
): Promise<UiPayloads> {
  const parsed = uiBody.safeParse(body);
  if (!parsed.success) {
    const where = parsed.error.issues[0]?.path.join('.') || 'the body';
    throw new CodecError(`Expected {"payloads": [{"metadata", "data"}]} with base64 values; check ${where}.`);
  }
  const base64 = (value?: Uint8Array | null): string => Buffer.from(value ?? []).toString('base64');
  const payloads = (await change(parsed.data.payloads)).map(({ metadata, data }) => ({
    metadata: Object.fromEntries(
      Object.entries(metadata ?? {}).map(([name, value]) => [name, base64(value)]),
    ),
    data: base64(data),
  }));
  return { payloads };
}

/** Answers `POST /decode` of Temporal's codec-server protocol. Throws `CodecError` for a bad request. */
export function decodeForUi(codec: PayloadCodec, body: unknown): Promise<UiPayloads> {
  return forUi(body, (payloads) => codec.decode(payloads));
}

/** Answers `POST /encode` of the same protocol. */
export function encodeForUi(codec: PayloadCodec, body: unknown): Promise<UiPayloads> {
  return forUi(body, (payloads) => codec.encode(payloads));
}
