import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createHmac,
  hkdfSync,
  randomBytes,
  timingSafeEqual,
} from 'node:crypto';

type Use = 'proof' | 'audit' | 'principal' | 'check' | 'seal' | 'cookie';

/** Keys derived from TOOLGATE_SECRET, one for each use, so that a value made for one is worthless for another. */
export class Keyring {
  readonly #secret: string;
  readonly #keys = new Map<Use, Buffer>();

  constructor(secret: string) {
    if (secret.length < 32)
      throw new Error('TOOLGATE_SECRET must be at least 32 characters; make one with `openssl rand -hex 32`');
    this.#secret = secret;
  }

  sign(use: Use, ...parts: (string | number | null)[]): string {
    return createHmac('sha256', this.#key(use)).update(JSON.stringify(parts)).digest('base64url');
  }

  verify(signature: unknown, use: Use, ...parts: (string | number | null)[]): boolean {
    return typeof signature === 'string' && sameText(signature, this.sign(use, ...parts));
  }

  /** Encrypts `text` so that it opens only with the same `context`. */
  seal(text: string, context: string): string {
    const nonce = randomBytes(12);
    const cipher = createCipheriv('aes-256-gcm', this.#key('seal'), nonce).setAAD(Buffer.from(context));
    const body = Buffer.concat([cipher.update(text), cipher.final()]);
    return Buffer.concat([nonce, cipher.getAuthTag(), body]).toString('base64url');
  }

  /** Throws when `sealed` was changed, or was sealed for another context. */
  open(sealed: string, context: string): string {
    const bytes = Buffer.from(sealed, 'base64url');
    const decipher = createDecipheriv('aes-256-gcm', this.#key('seal'), bytes.subarray(0, 12), {
      authTagLength: 16,
    });
    decipher.setAAD(Buffer.from(context)).setAuthTag(bytes.subarray(12, 28));
    return Buffer.concat([decipher.update(bytes.subarray(28)), decipher.final()]).toString();
  }

  #key(use: Use): Buffer {
    const key =
      this.#keys.get(use) ?? Buffer.from(hkdfSync('sha256', this.#secret, '', `toolgate ${use}`, 32));
    this.#keys.set(use, key);
    return key;
  }
}

/** Compares in constant time. */
export function sameText(left: string, right: string): boolean {
  return timingSafeEqual(Buffer.from(hashToken(left)), Buffer.from(hashToken(right)));
}

/** Tokens are long and random, so a plain hash is enough to keep them out of the database. */
export function hashToken(token: string): string {
  return createHash('sha256').update(token).digest('hex');
}

export function newToken(prefix: string): string {
  return `${prefix}_${randomBytes(32).toString('base64url')}`;
}

/** Ids sort by the time at which they were made. */
export function newId(prefix: string): string {
  return `${idFloor(prefix, Date.now())}${randomBytes(9).toString('hex')}`;
}

/** Sorts before every id made at or after `time`, and after every id made earlier. */
export function idFloor(prefix: string, time: number): string {
  return `${prefix}_${time.toString(16).padStart(12, '0')}`;
}
