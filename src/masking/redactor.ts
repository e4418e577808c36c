import { LRUCache } from 'lru-cache';
import type { Json } from '../policy/values/json.js';
import { createScrubber, scrubJson } from './secrets.js';

declare const MASKED: unique symbol;

/** What has passed a `Redactor` or `summaryOf`. The ledger and the log take an outside party's words in no other form. */
export type Masked<T> = T extends string | object ? T & { readonly [MASKED]: true } : T;

/** Gives the very same value back if it holds no secret. */
export type Redactor = <T>(value: T) => Masked<T>;

/** Read from files, or obtained from a service. One that has been rotated stays, since it may still be echoed. */
const obtained = new LRUCache<string, true>({ max: 100 });
const redactors = new LRUCache<string, Redactor>({ max: 100 });

/** Has every redactor in this process mask a secret from now on. */
export function alwaysMask(secret: string): string {
  obtained.set(secret, true);
  return secret;
}

/** Masks `secrets` and, unless it is to mask `only` those, all that `alwaysMask` was given. */
export function redactorOf(secrets: string[], only = false): Redactor {
  const all = [...new Set([...secrets, ...(only ? [] : obtained.keys())])].sort();
  const key = JSON.stringify(all);
  const known = redactors.get(key);
  if (known) return known;
  const scrub = createScrubber(all);
  const redactor = ((value: Json) =>
    (value && all.length > 0 && scrubJson(value, scrub)) || value) as Redactor;
  redactors.set(key, redactor);
  return redactor;
}

/** The value of an `Authorization` header, which is masked from then on. */
export function basic(user: string, password: string): string {
  return `Basic ${alwaysMask(Buffer.from(`${user}:${password}`).toString('base64'))}`;
}
