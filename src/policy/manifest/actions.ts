import { z } from 'zod';
import { duration, word } from '../values/quantities.js';
import { httpSchema } from './http.js';
import { mcpSchema } from './mcp.js';
import { sandboxSchema } from './sandbox.js';
import { cel, exactlyOne, textMap } from './shapes.js';
import { oauthSchema } from './oauth.js';

export { cel };

const sql = z.strictObject({
  query: z.string().trim().min(1),
  params: z.array(cel).default([]),
  database: z.string().default('default'),
  connection: z.string().min(1).optional(),
  role: z.string().min(1).optional(),
  max_rows: z
    .union([z.int().min(1).max(1_000_000), z.literal('unlimited')], {
      error: 'expected a whole number from 1 to 1000000, or `unlimited`',
    })
    .default(1000)
    .transform((limit) => (limit === 'unlimited' ? Infinity : limit)),
});

const command = z.strictObject({
  argv: z.array(z.union([z.string(), z.number().transform(String)])).min(1),
  env: textMap.default({}),
  stdin: z.string().optional(),
  output: word(['text', 'json']).default('text'),
  sandbox: sandboxSchema.optional(),
});

export const actionSchema = z
  .strictObject({
    http: httpSchema.optional(),
    sql: sql.optional(),
    command: command.optional(),
    mcp: mcpSchema.optional(),
  })
  .refine(...exactlyOne(['http', 'sql', 'command', 'mcp']));

export const factSchema = z
  .strictObject({
    http: httpSchema.optional(),
    sql: sql.extend({ many: z.boolean().default(false) }).optional(),
    mcp: mcpSchema.optional(),
    timeout: duration.prefault('5s'),
    secrets: z.array(z.string()).default([]),
  })
  .refine(...exactlyOne(['http', 'sql', 'mcp']));

export const databaseSchema = z.strictObject({
  url: z.string().min(1),
  role: z.string().min(1).optional(),
  max_connections: z.int().min(1).default(10),
});

export const mcpServerSchema = z
  .strictObject({
    type: z.string().optional(),
    command: z.string().min(1).optional(),
    args: z.array(z.union([z.string(), z.number().transform(String)])).default([]),
    env: textMap.default({}),
    cwd: z.string().optional(),
    url: z.string().min(1).optional(),
    headers: textMap.default({}),
    send_context: z.boolean().optional(),
    oauth: oauthSchema.optional(),
  })
  .refine(...exactlyOne(['command', 'url']));

export const secretSchema = z
  .strictObject({ env: z.string().min(1).optional(), file: z.string().min(1).optional() })
  .refine(...exactlyOne(['env', 'file']));

export type ActionSpec = z.infer<typeof actionSchema>;
export type Database = z.infer<typeof databaseSchema>;
export type McpServer = z.infer<typeof mcpServerSchema>;
