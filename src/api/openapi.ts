import { z } from 'zod';
import { approvalSchema, callErrorSchema, callSchema } from '../policy/call/call.js';
import { isObject, type Json, type JsonObject } from '../policy/values/json.js';
import { version } from '../version.js';
import { toolListing } from './calls.js';
import { operations } from './index.js';
import { span, type Operation } from './operation.js';

const refusalSchema = z.object({
  error: z.object({
    code: z.string(),
    message: z.string(),
    details: z.record(z.string(), z.any()).optional(),
  }),
});

/** Named once, so that a generated client has one `Call` type and not one for each route. */
const COMPONENTS = new Map<unknown, string>([
  [callSchema, 'Call'],
  [approvalSchema, 'Approval'],
  [callErrorSchema, 'CallError'],
  [toolListing, 'Tool'],
  [refusalSchema, 'Refusal'],
]);

const REFUSALS = {
  400: 'The request is malformed.',
  401: 'The token is missing, unknown, expired or revoked.',
  403: 'The token may not do this.',
  404: 'There is no such thing, or this token may not see it.',
  409: 'The idempotency key was used for another call, or the request is stale or late.',
  413: 'The body or the arguments are too large.',
  503: 'The gateway is overloaded or cannot reach its servers. Try again after `Retry-After`.',
  default: 'Any other refusal or fault.',
};

const reference = (name: string): JsonObject => ({ $ref: `#/components/schemas/${name}` });
const asJson = (schema: Json): JsonObject => ({ 'application/json': { schema } });

function schemaOf(root: z.ZodType, io: 'input' | 'output', inline = false): JsonObject {
  const schema = z.toJSONSchema(root, {
    io,
    unrepresentable: 'any',
    override({ zodSchema, jsonSchema }) {
      const name = inline && (zodSchema as unknown) === root ? undefined : COMPONENTS.get(zodSchema);
      if ((zodSchema as unknown) === span) jsonSchema.description = 'A duration such as `10s`, `5m` or `1d`.';
      // Later releases add fields to answers, and a generated client must not refuse them.
      if (io === 'output' && jsonSchema.additionalProperties === false)
        delete jsonSchema.additionalProperties;
      if (!name) return;
      for (const key of Object.keys(jsonSchema)) delete jsonSchema[key];
      Object.assign(jsonSchema, reference(name));
    },
  });
  delete schema.$schema;
  return JSON.parse(JSON.stringify(schema)) as JsonObject;
}

function describe(operationId: string, { method, path, summary, who, input, output }: Operation): JsonObject {
  const schema = schemaOf(input, 'input');
  const fields = Object.entries(isObject(schema.properties) ? schema.properties : {});
  const required = Array.isArray(schema.required) ? schema.required : [];
  const inPath = (name: Json): boolean => typeof name === 'string' && path.split('/').includes(`:${name}`);
  const parameters = fields
    .filter(([name]) => inPath(name) || method === 'GET')
    .map(([name, field]) => ({
      name,
      in: inPath(name) ? 'path' : 'query',
      required: inPath(name) || required.includes(name),
      schema: field,
    }));
  const inBody = method === 'GET' ? [] : fields.filter(([name]) => !inPath(name));
  const needed = required.filter((name) => !inPath(name));
  const body = { ...schema, properties: Object.fromEntries(inBody), required: needed };
  const byToken = who.filter((role) => role !== 'principal');
  const adminToo = operationId !== 'decide' && (who.includes('issuer') || who.includes('operator'));
  const roles = adminToo ? [...new Set([...byToken, 'admin'])] : byToken;
  const refusals = Object.keys(REFUSALS)
    .filter((status) => method === 'POST' || !['409', '413'].includes(status))
    .map((status) => [status, { $ref: `#/components/responses/${status}` }] as const);
  return {
    operationId,
    summary,
    description: `Takes the token of: ${roles.join(', ')}.`,
    tags: [path.split('/')[2] ?? 'api'],
    parameters,
    ...(inBody.length > 0 && { requestBody: { required: needed.length > 0, content: asJson(body) } }),
    responses: {
      200: { description: 'The answer.', content: asJson(schemaOf(output, 'output')) },
      ...Object.fromEntries(refusals),
    },
  };
}

/** The OpenAPI 3.1 document of every operation in the table. */
export function openApiDocument(server = '/'): JsonObject {
  const paths: Record<string, JsonObject> = {};
  for (const [name, operation] of Object.entries<Operation>(operations)) {
    const path = operation.path.replace(/:(\w+)/g, '{$1}');
    (paths[path] ??= {})[operation.method.toLowerCase()] = describe(name, operation);
  }
  const schemas = [...COMPONENTS].map(
    ([schema, name]) => [name, schemaOf(schema as z.ZodType, 'output', true)] as const,
  );
  const responses = Object.entries(REFUSALS).map(
    ([status, description]) => [status, { description, content: asJson(reference('Refusal')) }] as const,
  );
  return {
    openapi: '3.1.0',
    info: {
      title: 'Toolgate',
      version,
      description: 'A call that policy denies is a 200 with `status: denied`. 4xx is for the request itself.',
      license: { name: 'MIT', identifier: 'MIT' },
    },
    servers: [{ url: server }],
    security: [{ token: [] }],
    paths,
    components: {
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
      schemas: Object.fromEntries(schemas),
      responses: Object.fromEntries(responses),
    },
  };
}
