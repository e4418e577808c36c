import { FORM_TYPE } from '../../policy/actions/http.js';
import type { Json, JsonObject } from '../../policy/values/json.js';
import { HEADER_NAME } from '../../policy/manifest/http.js';
import { listIn, mapIn, textIn, Unsupported, type OpenApi } from './document.js';
import { claimName, select } from './names.js';
import { isJson, parametersOf, reasonOf, type Operation } from './operations.js';
import { branchesOf, typesOf, type Schemas } from './schemas.js';

export interface Argument {
  name: string;
  /** As the document has it. */
  schema: Json;
  required: boolean;
}

/** An operation as an `http` action, and the arguments that this reads. */
export interface ImportedRequest {
  http: JsonObject & { url: string };
  args: Argument[];
  /** JSON Schema for which of the arguments must be given together, or not. */
  together: JsonObject;
  /** What a reviewer should know, such as an optional parameter that is left out. */
  notes: string[];
}

/** OpenAPI says to ignore the first three; the client sets the rest. */
const OWN_HEADERS =
  /^(accept|content-type|authorization|content-length|transfer-encoding|host|connection|expect)$/i;
const CREDENTIAL = /^(x-)?((access|auth)[_-]?)?(token|api[_-]?key)$/i;
const SEPARATORS = new Map(
  Object.entries({ form: ',', simple: ',', spaceDelimited: ' ', pipeDelimited: '|' }),
);

class RequestBuilder {
  readonly args: Argument[] = [];
  readonly notes: string[] = [];
  together: JsonObject = {};
  /** As arguments, these would change what `body: none` and `type(x) == list` mean. */
  readonly #taken = new Set(['__proto__', 'none', 'list']);

  constructor(private readonly schemas: Schemas) {}

  /** Declares an argument, and gives the CEL that reads it. */
  add(wanted: string, place: string, schema: Json, required: boolean): string {
    const plain = /^[\p{L}\p{N}_]+$/u.test(wanted)
      ? wanted
      : wanted.replace(/[^\p{L}\p{N}]+/gu, '_').replace(/^_|_$/g, '');
    const name = claimName(plain === '' || this.#taken.has(plain) ? `${place}_${plain}` : plain, this.#taken);
    this.args.push({ name, schema, required });
    return select('args', name);
  }

  /** Whether the schema, or any of its alternatives, is of this type. */
  mayBe(type: string, schema: Json | undefined): boolean {
    const merged = this.schemas.merged(schema);
    return [merged, ...branchesOf(merged).map((one) => this.schemas.merged(one))].some((one) =>
      typesOf(one).includes(type),
    );
  }

  /** The entries of a query or a form for one value, written in the style that `encoding` names. */
  pairs(key: string, schema: Json, encoding: JsonObject, read: () => string): [string, string][] {
    const style = textIn(encoding.style) || 'form';
    const explode = encoding.explode ?? style === 'form';
    const merged = this.schemas.merged(schema);
    if (style === 'deepObject') return [[typesOf(merged).includes('array') ? `${key}[]` : key, read()]];
    if (this.mayBe('object', schema)) {
      const names = this.schemas.propertiesOf(merged).map(([name]) => name);
      if (style !== 'form' || !explode || names.length === 0)
        throw new Unsupported(`\`${key}\` is an object in a style that Toolgate cannot write`);
      const value = read();
      return names.map((name) => [name, select(value, name)]);
    }
    return [[key, explode ? read() : this.joined(key, schema, style, read, true)]];
  }

  /** One text for a value that may be a list. In a pair an empty list is null, since an API may take `key=` for no filter. */
  joined(key: string, schema: Json, style: string, read: () => string, inPair = false): string {
    const separator = SEPARATORS.get(style);
    const merged = this.schemas.merged(schema);
    if (!separator || this.mayBe('object', schema) || this.mayBe('object', merged.items))
      throw new Unsupported(`\`${key}\` has the style ${style}, in which Toolgate cannot write it`);
    const value = read();
    if (!this.mayBe('array', schema)) return value;
    const items = `${value}.map(item, string(item)).join('${separator}')`;
    const list = inPair ? `(size(${value}) > 0 ? ${items} : null)` : items;
    return typesOf(merged).join() === 'array' ? list : `type(${value}) == list ? ${list} : ${value}`;
  }

  /** Leaves an optional part out, with a note, where a required one would leave out the operation. */
  attempt(required: boolean, add: () => void): void {
    try {
      add();
    } catch (error) {
      if (required) throw error;
      this.notes.push(`An optional part is left out: ${reasonOf(error)}.`);
    }
  }
}

/** Some documents list their key as a parameter too. As an argument, it would let a model choose whose key is sent. */
function isApiKey(name: string, place: string, document: OpenApi): boolean {
  return Object.values(mapIn(mapIn(document.root.components).securitySchemes))
    .map(mapIn)
    .some((scheme) => scheme.in === place && textIn(scheme.name).toLowerCase() === name.toLowerCase());
}

function addParameters(
  operation: Operation,
  document: OpenApi,
  builder: RequestBuilder,
): ImportedRequest['http'] {
  const parameters = parametersOf(operation, document);
  const schemaOf = ({ schema, description }: JsonObject): Json => ({
    allOf: [schema ?? { type: 'string' }],
    nullable: false,
    ...(description && { description }),
  });
  const inPath = new Map<string, string>();
  // Some documents give one path several operations, told apart by a fragment that is never sent.
  const url = operation.path
    .replace(/#.*/, '')
    .replace(/\$(?=\{)/g, '%24')
    .replace(/\{([^{}]*)\}/g, (_, name: string) => {
      const parameter = parameters.find((one) => one.in === 'path' && one.name === name) ?? {};
      const schema = schemaOf(parameter);
      const read = (): string => builder.add(name, 'path', schema, true);
      if (!inPath.has(name))
        inPath.set(name, builder.joined(name, schema, textIn(parameter.style) || 'simple', read));
      return `{${inPath.get(name)}}`;
    });

  const [query, headers]: [[string, string][], [string, string][]] = [[], []];
  const settings: JsonObject = {};
  for (const parameter of parameters.filter((one) => one.in !== 'path')) {
    const [name, place, required] = [
      textIn(parameter.name),
      textIn(parameter.in),
      parameter.required === true,
    ];
    if (place === 'header' && OWN_HEADERS.test(name)) continue;
    if (isApiKey(name, place, document)) continue;
    if (CREDENTIAL.test(name))
      builder.notes.push(
        `\`${name}\` looks like a credential. If it is, take it from a secret and not from the model.`,
      );
    // The key is the call's id, and never the model's to choose.
    if (place === 'header' && /idempoten/i.test(name) && operation.method !== 'GET') {
      settings.idempotency_header = name;
      continue;
    }
    const schema = schemaOf(parameter);
    const read = (): string => builder.add(name, place, schema, required);
    builder.attempt(required, () => {
      if (parameter.content) throw new Unsupported(`the parameter \`${name}\` is a document of its own`);
      if (place === 'query' && name) query.push(...builder.pairs(name, schema, parameter, read));
      else if (place === 'header' && HEADER_NAME.test(name))
        headers.push([name, `{${builder.joined(name, schema, 'simple', read)}}`]);
      else throw new Unsupported(`\`${name}\` is a ${place} parameter`);
    });
  }
  return {
    url,
    ...(query.length > 0 && { query: Object.fromEntries(query) }),
    ...(headers.length > 0 && { headers: Object.fromEntries(headers) }),
    ...settings,
  };
}

/** A body's "one of these fields" or "at least one field", in the names of the arguments. */
function choicesIn(body: JsonObject, renamed: Map<Json, string | undefined>, schemas: Schemas): JsonObject {
  const stated = branchesOf(body).map((branch) => listIn(schemas.merged(branch).required));
  const anyField =
    body.minProperties === 1 && !body.required ? [...renamed.keys()].map((name) => [name]) : [];
  const choices = (stated.length > 0 ? stated : anyField).map((names) =>
    names.map((name) => renamed.get(name) ?? null),
  );
  if (choices.length === 0 || choices.some((names) => names.length === 0 || names.includes(null))) return {};
  return { [body.oneOf ? 'oneOf' : 'anyOf']: choices.map((required) => ({ required })) };
}

function addBody(
  content: JsonObject,
  spread: boolean,
  schemas: Schemas,
  builder: RequestBuilder,
): { type: string; sent: JsonObject } {
  const types = Object.keys(content);
  const type =
    types.find((one) => one === 'application/json') ??
    types.find((one) => isJson(one) || one === '*/*') ??
    types.find((one) => one.startsWith(FORM_TYPE)) ??
    types.find((one) => /^text\/[^*]/.test(one) && builder.mayBe('string', mapIn(content[one]).schema));
  if (type === undefined)
    throw new Unsupported(`its body is ${types.join(' or ')}, which Toolgate cannot write`);
  const { schema = {}, encoding } = mapIn(content[type]);
  const merged = schemas.merged(schema);
  const properties = schemas.propertiesOf(merged).filter(([name]) => name !== '');
  const required = listIn(merged.required);
  const key = type.startsWith(FORM_TYPE) ? 'form' : 'body';
  if (key === 'form' && typesOf(merged).length > 0 && !builder.mayBe('object', schema))
    throw new Unsupported('its form is not an object');

  // Each field becomes an argument that a rule can name, unless that would lose fields which the body may have.
  const closed =
    !merged.additionalProperties && branchesOf(merged).every((one) => !schemas.merged(one).properties);
  if (!spread || properties.length === 0 || !closed) {
    if (merged.additionalProperties === false && closed && properties.length === 0)
      return { type, sent: { [key]: {} } };
    return { type, sent: { [key]: builder.add('body', 'request', schema, true) } };
  }
  const fields: [string, string][] = [];
  const renamed = new Map<Json, string | undefined>();
  for (const [name, item] of properties) {
    const read = (): string => {
      const source = builder.add(name, 'body', item, required.includes(name));
      renamed.set(name, builder.args.at(-1)?.name);
      return source;
    };
    const style = mapIn(mapIn(encoding)[name]);
    // With no style given, an object takes brackets, as most servers that read forms expect.
    if (key === 'body' || (!style.style && style.explode === undefined)) fields.push([name, read()]);
    else
      builder.attempt(required.includes(name), () => fields.push(...builder.pairs(name, item, style, read)));
  }
  builder.together = choicesIn(merged, renamed, schemas);
  return { type, sent: { [key]: Object.fromEntries(fields) } };
}

/** With `spread`, the fields of a body are arguments; without, the body is one. Throws `Unsupported`. */
export function importRequest(
  operation: Operation,
  document: OpenApi,
  schemas: Schemas,
  spread = true,
): ImportedRequest {
  const { method, path, spec } = operation;
  if (['HEAD', 'OPTIONS', 'TRACE'].includes(method)) throw new Unsupported(`a tool cannot send ${method}`);
  if (!/^\/(?!\/)/.test(path) || /\p{Cc}/u.test(path)) throw new Unsupported('its path is not that of a URL');
  const builder = new RequestBuilder(schemas);
  const http = addParameters(operation, document, builder);
  const body = document.follow(spec.requestBody);
  if (Object.keys(mapIn(body.content)).length > 0) {
    // Few documents mark a body as required, and an upload without its file is no use.
    builder.attempt(body.required === true || method !== 'GET', () => {
      if (method === 'GET') throw new Unsupported('it is a GET with a body');
      const { type, sent } = addBody(mapIn(body.content), spread, schemas, builder);
      if (!sent.form && type !== 'application/json' && !type.includes('*'))
        http.headers = { ...mapIn(http.headers), 'content-type': type };
      Object.assign(http, sent);
    });
  } else if (method !== 'GET') http.body = 'none';
  return { http, args: builder.args, together: builder.together, notes: builder.notes };
}
