// The waits on the way to a tool, as they really happen: a switch that comes during any of them stops the request.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer as createTlsServer } from 'node:https';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import pg from 'pg';
import { project } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';
import { mcpRoute } from './rig.js';

const MANIFEST = `
version: 1
module: tools.js
roles: { agent: ['*'] }
secrets: { client: { env: CLIENT_SECRET } }
databases: { default: { url: '\${SHOP}', max_connections: 1 } }
apis:
  shop: { base_url: '\${URL}', auth: { oauth2: { token_url: '\${URL}/token', client_id: gate, client_secret: client } } }
mcp_servers: { safe: { url: '\${TLS}/mcp' }, moved: { url: '\${URL}/detour' }, astray: { url: '\${URL}/astray' } }
tools:
  - { name: over_tls, run: { http: { url: '\${TLS}/act' } } }
  - { name: safe__note }
  - { name: moved__note }
  - { name: astray__note }
  - { name: hasty__note, timeout: 2s, run: { mcp: { tool: safe__note } }, input_schema: { type: object } }
  - { name: redirected, side_effect: read, run: { http: { method: GET, url: '\${URL}/from' } } }
  - { name: with_token, run: { http: { api: shop, url: /act } } }
  - { name: slowly_keyed, secrets: [slow], run: { http: { url: '\${URL}/act' } } }
  - { name: rekeyed, secrets: [minted], run: { http: { url: '\${URL}/picky' } } }
  - { name: narrow_read, side_effect: read, concurrency: 1, run: { http: { url: '\${URL}/slow' } } }
  - { name: narrow_write, concurrency: 1, run: { http: { url: '\${URL}/slow' } } }
  - { name: queued, preview: false, run: { sql: { query: 'insert into log select 1 from pg_advisory_xact_lock(77)' } } }
`;
const MODULE = `
import { defineSecret } from 'toolgate';
export const minted = defineSecret({ name: 'minted', mint: () => ({ value: 'minted-' + crypto.randomUUID() }) });
export const slow = defineSecret({ name: 'slow', mint: () => fetch('URL/mint').then(() => ({ value: 'slowly-minted' })) });
`;

let stack: Stack, service, front, secure, shop, notes;
/** While a test has set it, whatever gets to a wait stays there until it is let go. */
let kept;
const wait = () => kept && new Promise((resolve) => kept.push(resolve));
let overTls = 0;
const sockets = [];

beforeAll(async () => {
  const dir = project({ notes: '' });
  notes = join(dir, 'notes');
  const request =
    'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', request.split(' '), { cwd: dir, stdio: 'ignore' });
  const mcp = mcpRoute('A', notes);
  secure = createTlsServer(
    { key: readFileSync(join(dir, 'key')), cert: readFileSync(join(dir, 'cert')) },
    async (incoming, response) => {
      // So that every request needs a handshake.
      response.setHeader('connection', 'close');
      if (incoming.url === '/mcp')
        return mcp(
          { method: incoming.method, headers: incoming.headers, raw: await text(incoming) },
          response,
        );
      response.end(String(++overTls));
    },
  );
  front = createServer({ pauseOnConnect: true }, async (socket) => {
    sockets.push(socket.on('error', () => undefined));
    await wait();
    secure.emit('connection', socket);
  });
  await once(front.listen(0, '127.0.0.1'), 'listening');
  const after = (answer) => async (asked, response) => (await wait(), answer(asked, response));
  const redirect = (location) => (_, response) => void response.writeHead(307, { location }).end();
  service = await startService({
    mcp,
    act: () => ({}),
    detour: (asked, response) =>
      (asked.body?.method === 'tools/call' ? after : (go) => go)(redirect('/mcp'))(asked, response),
    astray: (asked, response) =>
      asked.body?.method === 'tools/call' ? void response.writeHead(421).end() : mcp(asked, response),
    from: after(redirect('/act')),
    token: after(() => ({ access_token: 'a-token', expires_in: 0.001 })),
    mint: after(() => ({})),
    slow: after(() => ({})),
    picky: after((_, response) =>
      service.sent('picky').length % 2 ? void response.writeHead(401).end() : {},
    ),
  });
  const schema = `waits_${process.pid}`;
  shop = new pg.Client(process.env.TEST_DATABASE_URL);
  await shop.connect();
  await shop.query(`create schema ${schema}; set search_path = ${schema}; create table log (n int)`);
  const env = {
    URL: service.url,
    TLS: `https://127.0.0.1:${front.address().port}`,
    SHOP: `${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${schema}`,
    CLIENT_SECRET: 'a-client-secret',
    NODE_EXTRA_CA_CERTS: join(dir, 'cert'),
  };
  // Only a new process can be told to trust the certificate.
  stack = await startStack(MANIFEST, {
    env,
    worker: false,
    files: { 'tools.js': MODULE.replace('URL', service.url) },
  });
  await stack.spawnWorker();
  await eventually(async () =>
    [...(await stack.gate.policies.refresh()).tools.values()].every((tool) => !tool.unavailable),
  );
});
afterEach(() => letGo());
afterAll(async () => {
  await Promise.all([stack?.stop(), service?.stop(), shop?.end()]);
  front?.close();
});

function letGo() {
  for (const resolve of kept?.splice(0) ?? []) resolve();
  kept = undefined;
}

async function start(tool) {
  const session = await stack.session();
  const { id } = await session.request('startCall', {
    tool,
    args: tool.includes('__') ? { ref: 'r', purpose: 'run' } : {},
    wait: '0',
  });
  const ended = async () => (await stack.temporal.workflow.getHandle(id).result(), stack.operator.get(id));
  return { id, ended, switchOff: () => stack.operator.disable({ session: session.id }) };
}

const acts = () => service.sent('act').length;
const noted = () => readFileSync(notes, 'utf8').split('\n').length;

test.each([
  ['a TLS handshake', 'over_tls', () => overTls],
  ['a TLS handshake with an MCP server', 'safe__note', noted],
  ['a redirect', 'redirected', acts],
  ["an MCP server's redirect", 'moved__note', noted],
  ["the wait for an API's token", 'with_token', acts],
  ['the wait for a minted key', 'slowly_keyed', acts],
  ['a 401, after which a key is minted again', 'rekeyed', () => Math.floor(service.sent('picky').length / 2)],
])('a switch during %s stops what would follow', async (_, tool, count) => {
  const before = count();
  expect([(await (await start(tool)).ended()).status, count()]).toEqual(['succeeded', before + 1]);
  for (const idle of sockets.splice(0)) idle.destroy();
  kept = [];
  const call = await start(tool);
  await eventually(() => kept.length > 0);
  await call.switchOff();
  letGo();
  expect([await call.ended(), count()]).toMatchObject([
    { status: 'denied', error: { code: 'tool_disabled' } },
    before + 1,
  ]);
});

test('a write whose time runs out during its handshake with an MCP server has failed, and is not in doubt', async () => {
  for (const idle of sockets.splice(0)) idle.destroy();
  kept = [];
  expect(await (await start('hasty__note')).ended()).toMatchObject({
    status: 'failed',
    error: { code: 'timeout' },
  });
});

test('a write that an MCP server answers with 421 is sent once', async () => {
  const { status } = await (await start('astray__note')).ended();
  const sent = service.sent('astray').filter(({ body }) => body?.method === 'tools/call');
  expect([status, sent.length]).toEqual(['failed', 1]);
});

test('a write that waits for a connection is not made after its kill switch', async () => {
  await shop.query('select pg_advisory_lock(77)');
  const first = await start('queued');
  await eventually(
    async () => (await shop.query(`select from pg_locks where objid = 77 and not granted`)).rowCount,
  );
  const second = await start('queued');
  await eventually(async () => (await stack.events(second.id)).includes('claimed'));
  await stack.operator.disable({ tool: 'queued' });
  await shop.query('select pg_advisory_unlock(77)');
  expect([(await first.ended()).status, (await second.ended()).status]).toEqual(['succeeded', 'denied']);
  expect((await shop.query('select from log')).rowCount).toBe(1);
});

describe('behind another call, with `concurrency: 1`', () => {
  async function two(tool) {
    kept = [];
    const before = service.sent('slow').length;
    const first = await start(tool);
    await eventually(() => kept.length > 0);
    return { first, second: await start(tool), sent: () => service.sent('slow').length - before };
  }

  test.each([
    ['switched off', (call) => call.switchOff(), 'denied'],
    ['cancelled', (call) => stack.operator.cancel(call.id), 'cancelled'],
  ])('a read that is %s is not sent', async (_, stop, status) => {
    const { first, second, sent } = await two('narrow_read');
    await eventually(async () => (await stack.events(second.id)).includes('allowed'));
    await stop(second);
    letGo();
    expect([(await first.ended()).status, (await second.ended()).status, sent()]).toEqual([
      'succeeded',
      status,
      1,
    ]);
  });

  test('a write that waits its turn can be cancelled', async () => {
    const { first, second, sent } = await two('narrow_write');
    await eventually(async () => (await stack.operator.get(second.id)).fault);
    expect((await stack.operator.cancel(second.id)).status).toBe('cancelled');
    letGo();
    expect([(await first.ended()).status, (await second.ended()).status, sent()]).toEqual([
      'succeeded',
      'cancelled',
      1,
    ]);
  });

  test('a write that has had its turn is not shown as resent, and its cancel is refused', async () => {
    const { second, sent } = await two('narrow_write');
    await eventually(async () => (await stack.operator.get(second.id)).fault);
    kept.shift()();
    await eventually(() => kept.length > 0);
    const { status, resending, fault } = await stack.operator.get(second.id);
    expect([status, resending, fault]).toEqual(['running', undefined, undefined]);
    await expect(stack.operator.cancel(second.id)).rejects.toMatchObject({ status: 409 });
    letGo();
    expect([(await second.ended()).status, sent()]).toEqual(['succeeded', 2]);
    expect(await stack.events(second.id)).not.toContain('in_doubt');
  });
});
