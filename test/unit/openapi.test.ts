import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'yaml';
import { writeManifest } from '../../src/setup/init/write-manifest.js';
import { Backends } from '../../src/dispatch/backends.js';
import { dispatch, json, startTarget } from '../support/dispatch.js';
import { ask, policyOf } from '../support/policy.js';
import { project } from '../support/project.js';

const backends = new Backends();
let target;
beforeAll(
  async () => (target = await startTarget((_, response) => json(response, 200, { access_token: 'granted' }))),
);
afterAll(() => Promise.all([backends.close(), target.stop()]));

const string = { type: 'string' };
const ref = (name) => ({ $ref: `#/components/schemas/${name}` });
const content = (schema, type = 'application/json', more = {}) => ({
  content: { [type]: { schema, ...more } },
});
const object = (properties, more = {}) => ({ type: 'object', properties, ...more });
const post = (...body) => ({ '/t': { post: { operationId: 't', requestBody: content(...body) } } });
const documentOf = (paths, more = {}) => ({
  openapi: '3.0.3',
  info: { title: 'Shop API' },
  servers: [{ url: target.url }],
  paths,
  ...more,
});

async function imported(document, { only = [], files = {} } = {}) {
  const dir = project({
    'api/openapi.yaml': typeof document === 'string' ? document : stringify(document),
    ...files,
  });
  try {
    const report = await writeManifest(join(dir, 'toolgate.yaml'), join(dir, 'api/openapi.yaml'), only);
    const text = readFileSync(join(dir, 'toolgate.yaml'), 'utf8');
    const env = Object.fromEntries(
      report.variables.map(({ name }) => [name, /URL/.test(name) ? target.url : `value-of-${name}`]),
    );
    const policy = policyOf(text, { env });
    expect(policy.warnings).toEqual([]);
    const send = async (args, tool = 't') => {
      const read = policy.tools.get(tool).readArguments(args);
      expect(read).toMatchObject({ ok: true });
      expect(await dispatch({ backends, env }, policy, read.args, { tool })).toMatchObject({ kind: 'done' });
      return target.requests.at(-1);
    };
    return { ...report, text, policy, send, accepts: (args) => policy.tools.get('t').readArguments(args).ok };
  } finally {
    rmSync(dir, { recursive: true });
  }
}

describe('a small API', () => {
  const ticket = object(
    { id: { type: 'integer', readOnly: true }, title: string, state: { ...string, default: 'open' } },
    { required: ['id'] },
  );
  const responses = { 200: content(ref('Ticket')) };
  const shop = () =>
    documentOf(
      {
        '/tickets': {
          post: {
            operationId: 'createTicket',
            tags: ['Desk'],
            requestBody: content(ref('Ticket')),
            responses,
          },
        },
        '/tickets/{ticket-id}': {
          parameters: [{ name: 'ticket-id', in: 'path', required: true, schema: { type: 'integer' } }],
          get: { operationId: 'tickets/get', responses },
          patch: { operationId: 'tickets/update', requestBody: content(ref('Ticket')) },
          delete: {},
        },
      },
      { components: { schemas: { Ticket: ticket } } },
    );

  test('becomes tools whose writes wait for approval, and whose results are untrusted', async () => {
    const { text, policy, send } = await imported(shop());
    const verdict = (tool) => ask(policy, tool === 'create_ticket' ? {} : { ticket_id: 1 }, { tool }).verdict;
    expect(
      parse(text).tools.map((tool) => [tool.name, tool.side_effect, tool.result_policy, verdict(tool.name)]),
    ).toEqual([
      ['create_ticket', 'write', 'untrusted', 'require_approval'],
      ['tickets_get', 'read', 'untrusted', 'allow'],
      ['tickets_update', 'write', 'untrusted', 'require_approval'],
      ['delete_tickets_ticket_id', 'destructive', 'untrusted', 'require_approval'],
    ]);
    // A default that was filled in would reopen the ticket.
    expect(await send({ ticket_id: 7, title: 'x' }, 'tickets_update')).toMatchObject({
      method: 'PATCH',
      url: '/tickets/7',
      raw: '{"title":"x"}',
    });
    expect(await send({ ticket_id: 7 }, 'delete_tickets_ticket_id')).toMatchObject({
      method: 'DELETE',
      raw: '',
    });
  });

  test('offers siblings as preview and undo, in comments that work once uncommented', async () => {
    const { text, policy } = await imported(shop());
    expect([...policy.tools.values()].filter((tool) => tool.undo || tool.preview)).toEqual([]);
    const accepted = policyOf(text.replace(/^ {4}# (?!To check)/gm, '    '));
    const sent = async (tool, purpose, more) => {
      await dispatch({ backends, env: {} }, accepted, { ticket_id: 7 }, { tool, purpose, ...more });
      const { method, url, raw } = target.requests.at(-1);
      return `${method} ${url} ${raw}`;
    };
    expect(await sent('create_ticket', 'undo', { result: { id: 9 } })).toBe('DELETE /tickets/9 ');
    expect(await sent('tickets_update', 'preview')).toBe('GET /tickets/7 ');
    const facts = { preview: { title: 'old', state: 'open' } };
    expect(await sent('tickets_update', 'undo', { facts, ...facts })).toBe(
      'PATCH /tickets/7 {"title":"old","state":"open"}',
    );
  });

  test('`only` picks by id or tag, and a pattern that picks nothing is an error', async () => {
    const { tools } = await imported(shop(), { only: ['desk', 'tickets/g*'] });
    expect(tools.map(({ name }) => name)).toEqual(['create_ticket', 'tickets_get']);
    await expect(imported(shop(), { only: ['Dusk'] })).rejects.toThrow(/like `Dusk`.*`Desk`/);
  });
});

test('parameters are written in their styles, under their own names', async () => {
  const list = { type: 'array', items: { type: 'integer' } };
  const parameters = [
    { name: 'id', in: 'path', schema: list },
    { name: 'id', in: 'query', schema: list },
    { name: 'csv', in: 'query', explode: false, schema: list },
    { name: 'either', in: 'query', explode: false, schema: { oneOf: [string, list] } },
    { name: 'in', in: 'query', style: 'pipeDelimited', schema: list },
    { name: 'filter', in: 'query', style: 'deepObject', schema: object({ a: string }) },
    { name: 'page', in: 'query', schema: object({ size: string, 'sort-by': string }) },
    { name: '$top', in: 'query', schema: { type: 'integer', minimum: 0, exclusiveMinimum: true } },
    { name: 'X-Tenant', in: 'header', schema: string },
    { name: 'X-Idempotency-Key', in: 'header', required: true, schema: string },
    { name: 'sid', in: 'cookie', schema: string },
  ];
  const { send, accepts, text } = await imported(
    documentOf({ '/t/{id}#replace': { put: { operationId: 't', parameters } } }),
  );
  const { url, headers } = await send({
    id: [1, 2],
    query_id: [3, 4],
    csv: [5, 6],
    in: [7, 8],
    filter: { a: 'b' },
    page: { 'sort-by': 'c' },
    top: 1,
    X_Tenant: 'd',
  });
  expect(decodeURIComponent(url)).toBe('/t/1,2?id=3&id=4&csv=5,6&in=7|8&filter[a]=b&sort-by=c&$top=1');
  expect(headers).toMatchObject({ 'x-tenant': 'd', 'x-idempotency-key': 'call-1' });
  expect((await send({ id: [1] })).url).toBe('/t/1');
  expect((await send({ id: [1], either: [2, 3] })).url).toBe('/t/1?either=2%2C3');
  expect(accepts({ id: [1], top: 0 })).toBe(false);
  expect(text).toContain('`sid` is a cookie parameter');
});

test.each([
  ['a list', [{ type: 'array', items: string }], { body: ['a'] }, '["a"]'],
  ['a map', [{ type: 'object', additionalProperties: string }], { body: { a: 'b' } }, '{"a":"b"}'],
  [
    'alternatives',
    [{ oneOf: [object({ a: string }), object({ b: string })] }],
    { body: { b: 'c' } },
    '{"b":"c"}',
  ],
  [
    'parts',
    [{ allOf: [object({ a: string }), object({ b: { type: ['string', 'null'] } })] }],
    { a: 'x', b: null },
    '{"a":"x","b":null}',
  ],
  ['text', [string, 'text/plain'], { body: 'a "b"' }, 'a "b"'],
  [
    'a form',
    [
      object({ n: { type: 'integer' }, meta: { type: 'object' }, expand: { type: 'array' } }),
      'application/x-www-form-urlencoded',
      { encoding: { expand: { style: 'deepObject' } } },
    ],
    { n: 5, meta: { k: 'a&b' }, expand: ['x'] },
    'n=5&meta%5Bk%5D=a%26b&expand%5B%5D=x',
  ],
])('a body that is %s imports', async (_, body, args, raw) => {
  const { send } = await imported(documentOf(post(...body)));
  expect(await send(args)).toMatchObject({ raw, headers: { 'content-type': body[1] ?? 'application/json' } });
});

test('an empty list that would be joined is dropped from a read, and stops a write', async () => {
  const list = { type: 'array', items: string };
  const parameters = [
    { name: 'ids', in: 'query', explode: false, schema: list },
    { name: 'either', in: 'query', explode: false, schema: { oneOf: [string, list] } },
  ];
  const { send, policy } = await imported(
    documentOf({ '/t': { parameters, get: { operationId: 'find' }, delete: { operationId: 't' } } }),
  );
  expect((await send({ ids: [], either: [] }, 'find')).url).toBe('/t');
  expect((await send({ ids: ['a'], either: 'b' })).url).toBe('/t?ids=a&either=b');
  for (const args of [{ ids: [] }, { either: [] }])
    expect(await dispatch({ backends, env: {} }, policy, args)).toMatchObject({ unsent: true });
});

test('a body that needs one of two fields still does', async () => {
  const { accepts } = await imported(
    documentOf(
      post(object({ a: string, 'b-c': string }, { oneOf: [{ required: ['a'] }, { required: ['b-c'] }] })),
    ),
  );
  expect([{}, { a: '' }, { b_c: '' }, { a: '', b_c: '' }].map(accepts)).toEqual([false, true, true, false]);
});

test.each([
  [{ type: 'http', scheme: 'Bearer' }, { authorization: 'Bearer value-of-SHOP_MAIN' }],
  [
    { type: 'http', scheme: 'basic' },
    { authorization: `Basic ${btoa('value-of-SHOP_MAIN_USER:value-of-SHOP_MAIN_PASSWORD')}` },
  ],
  [{ type: 'apiKey', in: 'header', name: 'X-Key' }, { 'x-key': 'value-of-SHOP_MAIN' }],
  [{ type: 'apiKey', in: 'cookie', name: 'sid' }, { cookie: 'sid=value-of-SHOP_MAIN' }],
  [
    { type: 'oauth2', flows: { clientCredentials: { tokenUrl: '/token' } } },
    { authorization: 'Bearer granted' },
  ],
  [{ type: 'oauth2', flows: { implicit: {} } }, { authorization: 'Bearer value-of-SHOP_MAIN' }],
])('the security scheme %j becomes a secret', async (main, headers) => {
  const paths = { ...post(object({ a: string })), '/open': { get: { operationId: 'open', security: [] } } };
  const { send } = await imported(
    documentOf(paths, { security: [{ main: [] }], components: { securitySchemes: { main } } }),
  );
  expect((await send({})).headers).toMatchObject(headers);
  expect(JSON.stringify(await send({}, 'open'))).not.toMatch(/value-of|authorization/);
});

test('a key that is also listed as a parameter is no argument', async () => {
  const key = { name: 'X-Key', in: 'header' };
  const paths = {
    '/t': { get: { operationId: 't', security: [{ main: [] }], parameters: [{ ...key, required: true }] } },
  };
  const { send, accepts } = await imported(
    documentOf(paths, { components: { securitySchemes: { main: { type: 'apiKey', ...key } } } }),
  );
  expect((await send({})).headers['x-key']).toBe('value-of-SHOP_MAIN');
  expect(accepts({ X_Key: 'another' })).toBe(false);
});

test('each operation that is left out is named with its reason, and no remote $ref is fetched', async () => {
  const body = (schema, type) => ({ post: { requestBody: content(schema, type) } });
  const paths = {
    ...post({ $ref: 'parts/a.yaml#/A' }),
    '/remote': body({ $ref: `${target.url}/schema.json` }),
    '/outside': body({ $ref: '../private.json' }),
    '/broken': body(ref('Nothing')),
    '/upload': body(object({ file: string }), 'multipart/form-data'),
    '/logo': { get: { responses: { 200: content(string, 'image/png') } }, head: {} },
    '/digest': { get: { security: [{ digest: [] }] } },
  };
  const files = {
    'api/parts/a.yaml': 'A: { properties: { n: { $ref: "#/N" } } }\nN: { <<: { type: integer } }',
    'private.json': '{}',
  };
  target.requests.length = 0;
  const components = { securitySchemes: { digest: { type: 'http', scheme: 'digest' } } };
  const { left_out, text, accepts } = await imported(documentOf(paths, { components }), { files });
  expect(left_out.map(({ operation, reason }) => `${operation}: ${reason}`)).toEqual(
    [
      /remote: .*is not fetched/,
      /outside: .*outside the document's folder/,
      /broken: .*#\/components\/schemas\/Nothing/,
      /upload: .*multipart/,
      /GET \/logo: .*a file/,
      /HEAD/,
      /digest: .*of the kind digest/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
  for (const { operation } of left_out) expect(text).toContain(`#   ${operation}: `);
  expect(target.requests).toEqual([]);
  expect([{ n: 1 }, { n: 'x' }].map(accepts)).toEqual([true, false]);
});

test("a document's text stays text: it reads no variable and adds no key", async () => {
  const description = 'Costs ${HOME} or $${HOME} 👨\u200d🔧.';
  const paths = {
    '/t/${id}': {
      get: {
        operationId: 't',
        description,
        parameters: [{ name: "a'b", in: 'query', schema: { enum: ['${HOME}'] } }],
      },
    },
    '/x\rmodule: x.js': { get: {} },
  };
  const { policy, send } = await imported(stringify(documentOf(paths)).replaceAll('\n', '\r'));
  expect(policy.tools.get('t').description).toBe(description);
  expect(policy.manifest.module).toBeUndefined();
  expect(decodeURIComponent((await send({ id: '1', a_b: '${HOME}' })).url)).toBe("/t/$1?a'b=${HOME}");
});

test('cyclic and widely shared schemas leave the manifest small', async () => {
  const fields = (count, schema) =>
    Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, schema]));
  const levels = Array.from({ length: 40 }, (_, level) => [
    `L${level}`,
    { allOf: [object(fields(10, ref(`L${(level + 1) % 40}`))), ref(`L${level}`)] },
  ]);
  const schemas = {
    ...Object.fromEntries(levels),
    Node: object({ name: string, children: { type: 'array', items: ref('Node') } }),
    Wide: object(fields(300, string)),
  };
  const many = Array.from({ length: 60 }, (_, index) => [
    `/p${index}`,
    { post: { requestBody: content(ref(index % 2 ? 'L0' : 'Wide')) } },
  ]);
  const { text, tools, send } = await imported(
    documentOf({ ...post(ref('Node')), ...Object.fromEntries(many) }, { components: { schemas } }),
  );
  expect(tools).toHaveLength(61);
  expect(text.length).toBeLessThan(270_000);
  const tree = { children: [{ children: [{ children: [{ name: 'leaf' }] }] }] };
  expect(JSON.parse((await send(tree)).raw)).toEqual(tree);
});

test.each([
  ['swagger: "2.0"\npaths: {}', /only OpenAPI 3.0 and 3.1/],
  ['openapi: 3.1.0\npaths: [', /openapi.yaml: .*line 2/],
  ['openapi: 3.1.0\nwebhooks: {}', /no operation that can become a tool/],
])('%j is refused', (text, message) => expect(imported(text)).rejects.toThrow(message));
