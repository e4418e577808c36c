import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { DerivedKeys, type Part, type Use } from './secret/derived-keys.js';
import { existedBy, unwrapRetired, type Retired, type SecretRecord } from './secret/record.js';

export const WRONG_SECRET =
  'TOOLGATE_SECRET is not the one that this database uses; every worker and gateway needs the same one. To change it, put the one in use in TOOLGATE_SECRET_PREVIOUS; after `toolgate rotate`, only the new one works';

/** The keys that an audit lane is signed with, and their id if the lane has been through a rotation. */
export interface LaneSigner {
  keys: DerivedKeys;
  secretId?: string;
}

interface Standing {
  current: DerivedKeys;
  retired: Retired[];
}

/**
 * Signs and seals with the secret that the database uses. That is TOOLGATE_SECRET_PREVIOUS until `toolgate rotate`, so
 * that a process which has only the old secret understands all that the others make.
 *
 * So what `sign` gives changes at a rotation: check it with a `verify` method, and never look a row up by it.
 */
export class Keyring {
  /** TOOLGATE_SECRET's. */
  readonly configured: DerivedKeys;
  readonly previous?: DerivedKeys;
  #standing: Standing | Error;

  constructor(secret: string, previous?: string) {
    this.configured = DerivedKeys.from(secret, 'TOOLGATE_SECRET');
    this.previous = previous ? DerivedKeys.from(previous, 'TOOLGATE_SECRET_PREVIOUS') : undefined;
    this.#standing = { current: this.configured, retired: [] };
  }

  /** Takes up what the database says. If its secret is not here, this throws, and so does every use from then on. */
  follow(record: SecretRecord): void {
    try {
      const current = [this.configured, this.previous].find((keys) => keys?.sign('check') === record.check);
      if (!current) throw new Error(WRONG_SECRET);
      const retired = unwrapRetired(current, record.retired);
      if (retired.some(({ keys }) => keys.id === this.configured.id))
        throw new Error(
          'TOOLGATE_SECRET has been retired from this database; set it to the one in use, or to a new one',
        );
      this.#standing = { current, retired };
    } catch (error) {
      this.#standing = error as Error;
      throw error;
    }
  }

  /** Throws if the database has moved to a secret that is not here. */
  check(): Standing {
    if (this.#standing instanceof Error) throw this.#standing;
    return this.#standing;
  }

  get current(): DerivedKeys {
    return this.check().current;
  }

  /** Newest first. */
  get retired(): readonly Retired[] {
    return this.check().retired;
  }

  get everUsed(): DerivedKeys[] {
    return this.#accepted(() => true);
  }

  sign(use: Use, ...parts: Part[]): string {
    return this.current.sign(use, ...parts);
  }

  /** Made with the database's first secret, so it never changes. It proves nothing: that secret may have leaked. */
  lastingName(use: Use, ...parts: Part[]): string {
    return (this.retired.at(-1)?.keys ?? this.current).sign(use, ...parts);
  }

  /** Refuses what a retired secret signed. */
  verify(signature: unknown, use: Use, ...parts: Part[]): boolean {
    return signedByAny(this.#accepted(), signature, use, parts);
  }

  /** For a proof in a workflow's history. A retired secret counts if the call, ballot, rollback or notice `id` is of its time. */
  verifyProof(signature: unknown, id: string, ...parts: Part[]): boolean {
    const accepted = this.#accepted(({ lastIds = {} }) => existedBy(lastIds, id));
    return signedByAny(accepted, signature, 'proof', parts);
  }

  /** Any retired secret counts. Only for what must outlast a rotation, and would gain a forger nothing. */
  verifyLasting(signature: unknown, use: Use, ...parts: Part[]): boolean {
    return signedByAny(this.everUsed, signature, use, parts);
  }

  /** Encrypts `text` so that it opens only with the same `context`. List a column that keeps it in `SEALED_COLUMNS`. */
  seal(text: string, context: string): string {
    return this.current.seal(text, context);
  }

  /**
   * For a value from the database. Throws when it was changed, or was sealed for another context. A retired secret
   * counts, so that nothing is lost which a stalled process stores after a rotation.
   */
  open(sealed: string, context: string): string {
    return openWithAny(this.everUsed, sealed, context);
  }

  /** As `open`, for a value that comes back from outside, in a cookie or a link: a retired secret does not count. */
  openReturned(sealed: string, context: string): string {
    return openWithAny(this.#accepted(), sealed, context);
  }

  /** The lane says which secret signs it, so a process that has yet to hear of a rotation signs rightly, or not at all. */
  signerOfLane(secretId: string | undefined): LaneSigner | undefined {
    if (secretId === undefined) return this.retired.length === 0 ? { keys: this.current } : undefined;
    const keys = [this.current, this.configured].find(({ id }) => id === secretId);
    return keys && { keys, secretId };
  }

  /** Others may hear of a rotation before this process does, or after it: so the next secret counts, and the last until it is retired. */
  #accepted(also?: (retired: Retired) => boolean): DerivedKeys[] {
    const { current, retired } = this.check();
    const earlier = retired.filter((one) => !one.lastIds || also?.(one)).map(({ keys }) => keys);
    return current === this.configured ? [current, ...earlier] : [current, this.configured, ...earlier];
  }
}

function signedByAny(accepted: DerivedKeys[], signature: unknown, use: Use, parts: Part[]): boolean {
  return (
    typeof signature === 'string' && accepted.some((keys) => sameText(signature, keys.sign(use, ...parts)))
  );
}

function openWithAny(accepted: DerivedKeys[], sealed: string, context: string): string {
  for (const keys of accepted) {
    const text = keys.open(sealed, context);
    if (text !== undefined) return text;
  }
  throw new Error('an encrypted value has been changed, or was made with another TOOLGATE_SECRET');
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
