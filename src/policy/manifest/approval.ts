import { z } from 'zod';
import { duration, oneOrMore, word } from '../values/quantities.js';

export const bySchema = word(['approvers', 'principal', 'both']);

export const rememberSchema = z.strictObject({
  same: z.union([oneOrMore(z.string().min(1)), z.array(z.never())]).default([]),
  for: duration.prefault('1h'),
  max: z.int().min(1).max(10_000).default(20),
});
