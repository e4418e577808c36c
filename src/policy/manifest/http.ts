import { z } from 'zod';
import { oneOrMore, word } from '../values/quantities.js';
import { cel, exactlyOne, textMap } from './shapes.js';
import { oauthSchema } from './oauth.js';

/** Maps and lists as YAML writes them, with CEL at the leaves. */
export type FieldsSpec = string | null | FieldsSpec[] | { [key: string]: FieldsSpec };

const field: z.ZodType<FieldsSpec> = z.lazy(() => z.union([cel, z.null(), z.array(field), fields]));
const fields = z.record(z.string().min(1), field);

export const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const headerName = z.string().regex(HEADER_NAME, 'this is not the name of a header');
const text = z.string().min(1);

/** What an API sets for all of its actions, and an action for itself. */
const shared = {
  headers: textMap.default({}),
  failed_when: cel.optional(),
  idempotency_header: z.union([z.literal(false), headerName]).optional(),
};

export const httpSchema = z.strictObject({
  api: text.optional(),
  url: text,
  method: word(['GET', 'POST', 'PUT', 'PATCH', 'DELETE']).optional(),
  query: z.union([cel, fields]).optional(),
  form: z.union([cel, fields]).optional(),
  body: z.union([cel, fields, z.array(field)]).optional(),
  result: z.union([cel, fields]).optional(),
  ...shared,
});

const auth = z
  .strictObject({
    bearer: text.optional(),
    basic: z.strictObject({ user: text, password: text.optional() }).optional(),
    header: z.strictObject({ name: headerName, secret: text }).optional(),
    query: z.strictObject({ name: text, secret: text }).optional(),
    oauth2: z
      .strictObject({
        token_url: text,
        client_id: text,
        client_secret: text,
        scope: oneOrMore(text).optional(),
        params: textMap.default({}),
      })
      .optional(),
  })
  .refine(...exactlyOne(['bearer', 'basic', 'header', 'query', 'oauth2']));

export const apiSchema = z.strictObject({
  base_url: text,
  auth: auth.optional(),
  oauth: oauthSchema.optional(),
  ...shared,
});

export type HttpSpec = z.infer<typeof httpSchema>;
export type ApiSpec = z.infer<typeof apiSchema>;
