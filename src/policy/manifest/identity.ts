import { z } from 'zod';
import { oneOrMore } from '../values/quantities.js';
import { cel } from './shapes.js';

const text = z.string().trim().min(1);
const scope = z.string().regex(/^[!#-[\]-~]+$/, 'write one scope, without spaces or quotes');

/** The provider whose access tokens stand in for session tokens. */
export const identitySchema = z.strictObject({
  issuer: text,
  audience: oneOrMore(text),
  clients: oneOrMore(text).optional(),
  /** Also takes access tokens that name no audience, as Cognito's, from the listed clients. */
  allow_no_audience: z.boolean().optional(),
  /** What an MCP client is told to ask the provider for. */
  scopes: oneOrMore(scope).optional(),
  role: cel,
  principal: cel.optional(),
});
