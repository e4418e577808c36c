import { z } from 'zod';
import { parseDuration, word } from '../policy/values/quantities.js';

/** The admin token can do what issuers and operators can, except vote. A `principal` has no token: they sign in to the console. */
export type Role = 'admin' | 'issuer' | 'approver' | 'operator' | 'session' | 'principal';

/** One entry of the API. The routes, the OpenAPI document and both kinds of client are made from these. */
export interface Operation {
  method: 'GET' | 'POST';
  path: string;
  summary: string;
  who: readonly Role[];
  /** The path's parameters together with the query or the body. */
  input: z.ZodObject;
  output: z.ZodType;
}

/** A name or an id: printable, so that what is stored, logged and shown is just what was given. */
export const name = z
  .string()
  .min(1)
  .max(256)
  .refine((text) => text.isWellFormed() && !/\p{Cc}/u.test(text), 'must not hold control characters');

export const names = z.array(name).max(1000);
export const byId = z.strictObject({ id: name });
export const nothing = z.strictObject({});

/** A duration such as `10s`, read as milliseconds. */
export const span = z.string().transform((text, context) => {
  const milliseconds = text === '0' ? 0 : parseDuration(text);
  if (milliseconds === undefined)
    context.addIssue({ code: 'custom', message: 'expected a duration such as 10s, 5m or 1d' });
  return milliseconds ?? z.NEVER;
});

/** One of `words`, in any letter case. Its input type is the words themselves, so that the SDK offers them. */
export function oneOf<const T extends readonly [string, ...string[]]>(
  words: T,
): z.ZodType<T[number], T[number]> {
  return word(words) as z.ZodType<T[number], T[number]>;
}

/** A `limit`, which arrives as text in a query. */
export function rowsAtOnce(most: number, usual: number): z.ZodDefault<z.ZodCoercedNumber<number | string>> {
  return z.coerce.number<number | string>().int().min(1).max(most).default(usual);
}

export const MAX_PAGE_SIZE = 500;
export const pageSize = rowsAtOnce(MAX_PAGE_SIZE, 100);
