// Servers that restart, refuse or misreport, and a relay that outlives its session. These need none of setup.ts's servers.
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StdioClientTransport } from '@modelcontextprotocol/sdk/client/stdio.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import { SSEServerTransport } from '@modelcontextprotocol/sdk/server/sse.js';
import { createMcpHandler, inputRequired, Server } from '@modelcontextprotocol/server';
import { scopeOf } from '../../../src/policy/cel/expression.js';
import { McpBackend } from '../../../src/tools/mcp/backend.js';
import { through } from '../../support/dispatch.js';
import { CLI, ROOT, toolgate } from '../../support/project.js';
import { eventually, startService } from '../../support/service.js';
import { startStack, type Stack } from '../../support/stack.js';

const text = (words) => ({ type: 'text', text: words });
const tool = (name, more = {}) => ({ name, inputSchema: { type: 'object' }, ...more });
const about = (result) => result._meta['toolgate/call'];
const INFO = { name: 'test', version: '1' };
const OLD_SCHEMA = `{"$schema":"http://json-schema.org/draft-04/schema#","type":"object","properties":{
  "n":{"type":"integer","minimum":0,"exclusiveMinimum":true,"maximum":9223372036854775807},
  "code":{"type":"string","pattern":"(?i)^ab$"},"note":{"nullable":true}}}`.replace(/\s/g, '');

const MANIFEST = `
version: 1
loop_breaker: false
mcp_servers:
  crm: { command: ${JSON.stringify(process.execPath)}, args: [${join(ROOT, 'test/fixtures/mcp-upstream.js')}, crm] }
  sse: { type: sse, url: "\${SSE}" }
  asking: { url: "\${REMOTE}/asking" }
  plain: { url: "\${REMOTE}/plain" }
  locked: { url: "\${REMOTE}/locked" }
  lockedsse: { type: sse, url: "\${REMOTE}/locked" }
  absent: { command: no-such-program }
roles:
  agent: ["*"]
  narrow: ["crm__*"]
defaults: { call_policy: allow_always }
facts:
  contact: { mcp: { tool: crm__get, args: { result: args.record }, failed_when: "text == 'maintenance'" } }
tools:
  - { name: crm__look, side_effect: read }
  - { name: crm__inbox, side_effect: read, result_policy: untrusted }
  - { name: crm__update, authorization: contact.owner == requester }
  - { name: crm__after, call_policy: allow_in_safe_context }
  - name: crm__save
    failed_when: type(body) == map && !body.ok
    unknown_when: result.isError && text.contains('Traceback')
    undo: { mcp: { tool: crm__get, args: { result: args.undone }, failed_when: "text.startsWith('No')" } }
`;

/** The earlier SDK's own SSE server. A restart forgets every session. */
async function startSse(port = 0) {
  const [sessions, calls] = [new Map(), []];
  const http = createServer(async (request, response) => {
    if (request.method === 'POST') {
      const known = sessions.get(new URL(request.url, 'http://x').searchParams.get('sessionId'));
      return known ? known.handlePostMessage(request, response) : response.writeHead(404).end();
    }
    const [server, transport] = [new McpServer(INFO), new SSEServerTransport('/messages', response)];
    server.registerTool('write', {}, () => {
      calls.push(server.server.getClientVersion()?.name);
      return { content: [text('written')] };
    });
    sessions.set(transport.sessionId, transport);
    await server.connect(transport);
  });
  await once(http.listen(port, '127.0.0.1'), 'listening');
  const stop = () => new Promise((resolve) => http.close(resolve).closeAllConnections());
  return { port: http.address().port, calls, stop };
}

const asking = createMcpHandler(
  () => {
    const server = new Server(INFO, { capabilities: { tools: {} } });
    server.setRequestHandler('tools/list', () => ({ tools: [tool('confirm'), tool('slow')] }));
    server.setRequestHandler('tools/call', ({ params }, { mcpReq }) => {
      if (params.name === 'slow')
        return mcpReq.requestState() ? { content: [text('done')] } : inputRequired({ requestState: 'half' });
      const question = inputRequired.elicit({
        message: 'Sure?',
        requestedSchema: { type: 'object', properties: {} },
      });
      return inputRequired({ inputRequests: { sure: question } });
    });
    return server;
  },
  { legacy: 'reject' },
);

const CHALLENGE = { 'www-authenticate': 'Bearer resource_metadata="http://127.0.0.1/metadata"' };

/** Lists its tools to anyone, and answers a call with the status and headers in its arguments. */
function plain({ method, body }, response) {
  const { status, headers } = body?.params?.arguments ?? {};
  if (method !== 'POST' || body.id === undefined || status)
    return void response.writeHead(status ?? (method === 'POST' ? 202 : 405), headers).end();
  const result = {
    initialize: JSON.stringify({
      protocolVersion: '2025-06-18',
      capabilities: { tools: {} },
      serverInfo: INFO,
    }),
    'tools/list': `{"tools":[${JSON.stringify(tool('act'))},{"name":"old","inputSchema":${OLD_SCHEMA},"outputSchema":${OLD_SCHEMA}},
      {"name":"broken","inputSchema":{"properties":{"n":{"$ref":"#/nowhere"}}}}]}`,
    'tools/call': JSON.stringify({ content: [], structuredContent: body.params?.arguments }),
  }[body.method];
  response
    .setHeader('content-type', 'application/json')
    .end(`{"jsonrpc":"2.0","id":${body.id},"result":${result}}`);
}

let stack: Stack;
let remote;
let sse;
const clients = [];

beforeAll(async () => {
  sse = await startSse();
  remote = await startService({
    plain,
    locked: (_, response) => void response.writeHead(401, CHALLENGE).end(),
    async asking({ method, headers, raw }, response) {
      const answer = await asking.fetch(new Request(remote.url, { method, headers, body: raw || undefined }));
      response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text());
    },
  });
  const outputSchema = { type: 'object' };
  const tools = [
    ...['get', 'look', 'update', 'save', 'after'].map((name) => tool(name)),
    tool('inbox', { outputSchema }),
  ];
  stack = await startStack(MANIFEST, {
    env: { REMOTE: remote.url, SSE: `http://127.0.0.1:${sse.port}/sse` },
    files: { 'crm.json': JSON.stringify(tools) },
  });
}, 120_000);

afterAll(async () => {
  await Promise.all(clients.map((client) => client.close()));
  await stack?.stop();
  await Promise.all([remote?.stop(), sse?.stop()]);
});

async function connected(transport) {
  const client = new Client(INFO);
  clients.push(client);
  await client.connect(transport);
  const { tools } = await client.listTools();
  return { client, tools, call: (name, args = {}) => client.callTool({ name, arguments: args }) };
}

async function open(query = '', grant = {}) {
  const requestInit = { headers: { authorization: `Bearer ${(await stack.session(grant)).token}` } };
  return connected(new StreamableHTTPClientTransport(new URL(`${stack.url}/mcp${query}`), { requestInit }));
}

const serverNamed = async (name) =>
  (await stack.operator.catalogue()).servers.find((one) => one.name === name);
const becomes = (name, state) => eventually(async () => (await serverNamed(name)).state === state);

describe('a server that cannot be used', () => {
  test('is in the catalogue with its cause, and the model is told if its role reaches it', async () => {
    await Promise.all([
      becomes('locked', 'unauthorized'),
      becomes('lockedsse', 'unauthorized'),
      becomes('absent', 'misconfigured'),
    ]);
    const { stdout } = await toolgate(['catalogue'], { env: stack.processEnv });
    expect(stdout).toMatch(/^locked +unauthorized +it wants an OAuth token/m);
    expect(stdout).toMatch(/^absent +misconfigured .*no-such-program ENOENT/m);
    expect(stdout).toMatch(/^plain__broken .*cannot be used.*#\/nowhere/m);

    const { client, call } = await open();
    expect(client.getInstructions()).toMatch(/locked__\* .* wants a sign-in/);
    expect((await call('locked__anything')).content.at(-1).text).toMatch(/wants a sign-in/);
    const narrow = await open('', { role: 'narrow' });
    expect(
      JSON.stringify([narrow.client.getInstructions(), await narrow.call('locked__anything')]),
    ).not.toMatch(/sign-in/);
  });

  test('one that wants a token only for calls is shown so until a call works', async () => {
    const session = await stack.session();
    expect(await session.call('plain__act', { status: 401, headers: CHALLENGE })).toMatchObject({
      status: 'failed',
      error: { message: expect.stringContaining('wants a sign-in') },
    });
    await becomes('plain', 'unauthorized');
    await session.call('plain__act');
    await becomes('plain', 'up');
  });

  test('one that asks for input fails the call and says why, and one that only goes on is followed', async () => {
    const session = await stack.session();
    expect(await session.call('asking__confirm')).toMatchObject({
      status: 'failed',
      error: { message: expect.stringContaining('asks for input') },
    });
    await becomes('asking', 'asks_for_input');
    expect((await session.call('asking__slow')).result.content).toEqual([text('done')]);
  });

  test('an SSE server that restarts gets a new handshake before the next call', async () => {
    await sse.stop();
    await becomes('sse', 'down');
    sse = await startSse(sse.port);
    expect((await (await stack.session()).call('sse__write')).status).toBe('succeeded');
    expect(sse.calls).toEqual(['toolgate']);
    await becomes('sse', 'up');
  });

  test.each([
    ['plain', { status: 429, headers: { 'retry-after': '2' } }, ['failed', true, true, 2000]],
    ['plain', { status: 503 }, ['unknown', true]],
    ['plain', { status: 500 }, ['unknown']],
    ['plain', { status: 403 }, ['failed']],
    ['plain', { status: 400 }, ['failed']],
    ['locked', {}, ['failed']],
    ['absent', {}, ['failed']],
  ])(
    '%s with %j is an outage only if waiting can help',
    async (server, args, [kind, outage, throttled, retryAfterMs]) => {
      const backend = new McpBackend();
      const invocation = { policy: stack.gate.policies.current, purpose: 'run', args, scope: scopeOf([]) };
      const open = (given) =>
        backend.open({ kind: 'mcp', server, upstreamName: 'act' }, { ...given, ...invocation });
      const got = await through(open, { context: { idempotencyKey: 'k' } }).finally(() => backend.close());
      expect([got.kind, got.outage, got.throttled, got.retryAfterMs]).toEqual([
        kind,
        outage,
        throttled,
        retryAfterMs,
      ]);
    },
  );
});

describe('what an answer means', () => {
  const says = (words, more = {}) => ({ content: [text(words)], ...more });

  test.each([
    [{ result: says('{"ok":true}') }, 'succeeded'],
    [{ result: says('Saved.') }, 'succeeded'],
    [{ result: says('{"ok":false}') }, 'failed'],
    [{ result: { content: [], structuredContent: { ok: false } } }, 'failed'],
    [{ result: says('No such contact.', { isError: true }) }, 'failed'],
    [{ result: says('Traceback: KeyError', { isError: true }) }, 'in_doubt'],
    [{ error: { code: -32602, message: 'Traceback: KeyError' } }, 'in_doubt'],
    [{ result: says('{"other":1}') }, 'in_doubt'],
  ])('a write that answers %j is %s', async (args, status) => {
    expect((await (await stack.session()).call('crm__save', args)).status).toBe(status);
  });

  test('an undo that says no has not undone', async () => {
    const session = await stack.session();
    const { id } = await session.call('crm__save', { undone: says('No such contact.') });
    expect((await stack.operator.rollback({ call: id })).undone).toEqual([]);
    const second = await session.call('crm__save', { undone: says('Reverted.') });
    expect((await stack.operator.rollback({ call: second.id })).undone).toEqual([second.id]);
  });

  test.each([
    [{ content: [], structuredContent: { owner: 'u1' } }, true],
    [says('{"owner":"u1"}'), true],
    [says('{"owner":"u2"}'), false],
    [says('{"owner":"u1"}', { isError: true }), false],
    [says('maintenance', { structuredContent: { owner: 'u1' } }), false],
  ])('a fact that is answered %j permits: %s', async (record, permits) => {
    const session = await stack.session();
    const { status } = await session.call('crm__update', { record, mark: session.id });
    const reached = readFileSync(join(stack.dir, 'crm.log'), 'utf8').includes(session.id);
    expect([status === 'succeeded', reached]).toEqual([permits, permits]);
  });
});

describe('clients', () => {
  test("an older schema is listed in words that a client's validator takes, and is enforced", async () => {
    const { call } = await open();
    const args = { n: 1, code: 'AB', note: null };
    expect((await call('plain__old', args)).structuredContent).toEqual(args);
    for (const wrong of [{ n: 0 }, { code: 'abc' }])
      expect(about(await call('plain__old', wrong)).code).toBe('invalid_arguments');
  });

  test('with structured=safe, untrusted data arrives only inside a wrapper, and none is lost', async () => {
    const { call } = await open('?structured=safe');
    const structuredContent = { mail: 'Hello.' };
    const read = async (name, ...content) => call(name, { result: { content, structuredContent } });
    expect((await read('crm__look')).structuredContent).toEqual(structuredContent);
    for (const content of [[], [text('One mail.')], [text('Hello.')], [text('{ "mail": "Hello." }')]]) {
      const answer = await read('crm__inbox', ...content);
      expect(answer).not.toHaveProperty('structuredContent');
      expect(answer.content.filter((block) => block.text.includes('Hello.'))).toEqual([
        text(expect.stringMatching(/^<evidence-.*trust="untrusted"/)),
      ]);
    }
  });

  test.each([
    ['application/json', '', 200],
    ['*/*', '', 200],
    ['text/html', '', 406],
    ['*/*', '?structured=none', 400],
  ])('Accept: %s at /mcp%s is answered %s', async (accept, query, status) => {
    const authorization = `Bearer ${(await stack.session()).token}`;
    const response = await fetch(`${stack.url}/mcp${query}`, {
      method: 'POST',
      headers: { authorization, accept, 'content-type': 'application/json' },
      body: '{"jsonrpc":"2.0","id":1,"method":"ping"}',
    });
    expect([response.status, 'result' in (await response.json())]).toEqual([status, status === 200]);
  });

  test('`toolgate mcp` carries on with its labels after its session expires and `dev` moves, but not once revoked', async () => {
    const pointAt = (url) =>
      writeFileSync(
        join(stack.dir, '.toolgate/dev.json'),
        JSON.stringify({ url, admin_token: stack.settings.adminToken }),
      );
    mkdirSync(join(stack.dir, '.toolgate'), { recursive: true });
    const first = await stack.spawnCommand('serve', '--port', '0');
    pointAt(first.ready.url);
    const args = [
      CLI,
      'mcp',
      '--role',
      'narrow',
      '--principal',
      'overnight',
      '--structured',
      'safe',
      '--dir',
      stack.dir,
    ];
    const { call } = await connected(new StdioClientTransport({ command: process.execPath, args }));
    const mail = await call('crm__inbox', { result: { content: [], structuredContent: { mail: 'Hello.' } } });
    expect([about(mail).trust, mail.structuredContent]).toEqual(['untrusted', undefined]);

    first.kill('SIGKILL');
    await once(first, 'exit');
    await expect(call('crm__look')).rejects.toThrow('No answer from the gateway');
    pointAt(stack.url);
    const expire = () =>
      stack.sql(
        "update sessions set expires_at = now() - interval '1 hour' where principal_id = 'overnight' returning id",
      );
    const [{ id }] = await expire();
    expect(about(await call('crm__look')).status).toBe('succeeded');
    expect(about(await call('crm__after')).status).toBe('denied');

    await stack.admin.revokeSession(id);
    await expect(call('crm__look')).rejects.toThrow('revoked');
    expect(await expire()).toHaveLength(1);
  });

  test('renewing a session carries its children along, and never shortens it', async () => {
    const session = await stack.session({ ttl: '1h' });
    const child = await session.delegate();
    const { expires_at: until } = await stack.admin.renewSession(session.id, '2h');
    expect((await stack.admin.renewSession(session.id, '1m')).expires_at).toBe(until);
    const rows = await stack.sql('select expires_at from sessions where root_id = $1', [session.id]);
    expect(rows.map(({ expiresAt }) => expiresAt.toISOString())).toEqual([until, until]);
    await expect(stack.admin.renewSession(child.id)).rejects.toMatchObject({ status: 400 });
  });
});
