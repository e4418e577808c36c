import { z } from 'zod';
import { anyJson } from '../policy/call/call.js';

/** A tool as an upstream server or a proxied request described it. */
export const discoveredSchema = z.strictObject({
  name: z.string(),
  server: z.string().optional(),
  input_schema: z.record(z.string(), anyJson),
  output_schema: z.record(z.string(), anyJson).optional(),
  held: z.boolean().optional(),
});

export type Discovered = z.infer<typeof discoveredSchema>;
