import { z } from 'zod';
import { parseDuration } from '../policy/values/quantities.js';

const instant = z.union([z.iso.date(), z.iso.datetime({ offset: true })]);

/** `7d` for that long ago, a date (midnight UTC), or a time with its zone. Read as milliseconds. */
export const moment = z.string().transform((text, context) => {
  const ago = parseDuration(text);
  if (ago !== undefined) return Date.now() - ago;
  if (instant.safeParse(text).success) return Math.max(0, Date.parse(text));
  const message =
    'expected an age such as 7d, a date such as 2026-01-31, or a time such as 2026-01-31T09:00:00Z';
  context.addIssue({ code: 'custom', message });
  return z.NEVER;
});
