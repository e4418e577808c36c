import { z } from 'zod';
import { duration, oneOrMore, word } from '../values/quantities.js';
import { textMap } from './shapes.js';

const text = z.string().trim().min(1);

const settings = z.strictObject({
  per: word(['principal', 'shared']),
  issuer: text.optional(),
  authorization_url: text.optional(),
  token_url: text.optional(),
  revocation_url: text.optional(),
  client_id: text.optional(),
  client_secret: text.optional(),
  scope: oneOrMore(text).optional(),
  resource: text.optional(),
  params: textMap.default({}),
  identify_url: z.union([text, z.record(text, text)]).optional(),
  timeout: duration.prefault('15m'),
});

/** How people connect their accounts at an MCP server or an API. `oauth: shared` is short for `{ per: shared }`. */
export const oauthSchema = z.union([
  settings,
  z.enum(['principal', 'shared']).transform((per) => settings.parse({ per })),
]);

export type OAuthSpec = z.infer<typeof settings>;
