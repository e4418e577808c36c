import { z } from 'zod';
import type { Json } from '../values/json.js';

const json = z.any() as z.ZodType<Json>;

const lineSchema = z.object({
  kind: z.enum(['same', 'added', 'removed', 'note']),
  /** The line's text in pieces. Those at odd positions are the words that changed. */
  parts: z.array(z.string()),
});

const diffSchema = z.object({
  /** Where the text is, such as `preview.body` or `args.edits[0]`. */
  path: z.string(),
  lines: z.array(lineSchema),
});

/** What helps a person to decide a request. It is worked out for each reader, and is no part of the digest. */
export const briefingSchema = z.object({
  why: z.array(z.string()),
  /** The user's last words before the call. */
  user_request: z.string().optional(),
  /** The fields of facts that the rules read. A principal does not get them. */
  facts: z.record(z.string(), json).optional(),
  risk_tier: z.string().optional(),
  diffs: z.array(diffSchema),
  /** The preview without the texts that are in `diffs`. Absent when nothing else is left. */
  rest_of_preview: json.optional(),
  /** Set when the reader is the principal who is asked. */
  yours: z.literal(true).optional(),
});

export type Briefing = z.infer<typeof briefingSchema>;
export type Diff = z.infer<typeof diffSchema>;
export type DiffLine = z.infer<typeof lineSchema>;
