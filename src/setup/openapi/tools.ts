import type { JsonObject } from '../../policy/values/json.js';
import { literal } from './connections.js';
import { textIn, Unsupported } from './document.js';
import { brief } from './names.js';
import { answersOf, type Operation } from './operations.js';
import { importRequest, type ImportedRequest } from './request.js';
import { TooLarge, type Allowance, type Schemas } from './schemas.js';
import { argumentsOf } from './shorthand.js';
import { offerFor, type Offer, type Surroundings } from './siblings.js';

export interface ImportedTool {
  operation: Operation;
  api: string;
  entry: JsonObject;
  notes: string[];
  offer?: Offer;
}

/** At -1, an argument has its type and nothing else. */
const DEPTHS = [10, 6, 4, 3, 2, 1, 0, -1];
const FILE = /^(image|audio|video|font)\/|^application\/(octet-stream|pdf|zip|gzip|x-tar)/i;

function inputSchema(
  { args, together }: ImportedRequest,
  schemas: Schemas,
  depth: number,
  allowance: Allowance,
): JsonObject {
  const required = args.filter((one) => one.required).map(({ name }) => name);
  const properties = args.map(({ name, schema }): [string, JsonObject] => [
    name,
    schemas.convert(schema, depth, allowance),
  ]);
  return {
    type: 'object',
    properties: Object.fromEntries(properties),
    ...(required.length > 0 && { required }),
    ...together,
    additionalProperties: false,
  };
}

/** The most detailed form of the operation's arguments that fits in `bytes`. The barest is taken whatever its size. */
function fitted(
  operation: Operation,
  { document, schemas }: Surroundings,
  bytes: number,
): ImportedRequest & { schema: JsonObject; cut: boolean } {
  const spread = importRequest(operation, document, schemas);
  for (const depth of DEPTHS) {
    const allowance = { bytes, cut: depth < 0 };
    try {
      const schema = inputSchema(spread, schemas, depth, allowance);
      return { ...spread, schema, cut: allowance.cut };
    } catch (error) {
      if (!(error instanceof TooLarge)) throw error;
    }
  }
  const request = importRequest(operation, document, schemas, false);
  return { ...request, schema: inputSchema(request, schemas, -1, { bytes: Infinity, cut: true }), cut: true };
}

/** Throws `Unsupported`. */
export function importTool(operation: Operation, around: Surroundings, bytes: number): ImportedTool {
  const { name, method, spec } = operation;
  const answers = answersOf(operation, around.document).map(([type]) => type);
  if (answers.length > 0 && answers.every((type) => FILE.test(type)))
    throw new Unsupported(`it answers with a file (${answers.join(', ')}), and a result is text or JSON`);
  const request = fitted(operation, around, bytes);
  const api = around.connections.nameFor(operation);
  const description = [
    ...new Set([brief(textIn(spec.summary), 120), brief(textIn(spec.description), Math.min(240, bytes / 4))]),
  ]
    .filter(Boolean)
    .map((sentence) => sentence.replace(/(?<=[\w)`])$/, '.'))
    .join(' ');
  const short = Object.keys(request.together).length === 0 && argumentsOf(request.schema);
  const reads = method === 'GET';
  const entry = {
    name,
    ...(description && { description }),
    side_effect: reads ? 'read' : method === 'DELETE' ? 'destructive' : 'write',
    ...(!reads && { requires_approval: true }),
    result_policy: 'untrusted',
    ...(request.args.length > 0 && (short ? { arguments: short } : { input_schema: request.schema })),
    run: { http: { api, method, ...request.http } },
  };
  const offer = reads ? undefined : offerFor(operation, request, api, around);
  return {
    operation,
    api,
    entry: escaped(entry),
    notes: [
      ...(spec.deprecated === true ? ['The document calls this deprecated.'] : []),
      ...(request.cut
        ? ['Its schema is large or recursive, so part of it is left for the API to check.']
        : []),
      ...request.notes,
    ],
    offer: offer && { ...offer, actions: escaped(offer.actions) },
  };
}

/** Otherwise a description that holds `${NAME}` would show a model that variable. Keys are never expanded. */
function escaped(value: JsonObject): JsonObject {
  return JSON.parse(JSON.stringify(value), (_, item: unknown) =>
    typeof item === 'string' ? literal(item) : item,
  ) as JsonObject;
}
