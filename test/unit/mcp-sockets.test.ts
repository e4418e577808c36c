// A remote MCP server, on the protocol's own SDK, whose sockets go silent as they do after a fail-over.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { createMcpHandler, inputRequired, Server } from '@modelcontextprotocol/server';
import { McpBackend } from '../../src/tools/mcp/backend.js';
import { openUpstream } from '../../src/tools/mcp/call.js';
import { outage } from '../../src/tools/mcp/trouble.js';
import { Upstream } from '../../src/tools/mcp/upstream.js';
import { STOPPED, through } from '../support/dispatch.js';
import { eventually, startService } from '../support/service.js';

/** `ignores` says which requests never get an answer. Calls are answered once `together` of them are open. */
async function withServer({ ignores, together = 1, type }, body) {
  const sockets = new Set();
  const calls = [];
  const handler = createMcpHandler(() => {
    const server = new Server({ name: 'test', version: '1' }, { capabilities: { tools: {} } });
    server.setRequestHandler('tools/list', () => ({
      tools: [{ name: 'act', inputSchema: { type: 'object' } }],
    }));
    server.setRequestHandler('tools/call', async ({ params }) => {
      calls.push(params.name);
      await eventually(() => calls.length >= together);
      return { content: [] };
    });
    return server;
  });
  // As behind a load balancer, a socket is kept for minutes.
  const http = createServer({ keepAliveTimeout: 600_000 }, async (request, response) => {
    const { method, headers, socket } = request;
    const sent = await text(request);
    if (ignores({ method: sent ? JSON.parse(sent).method : method, socket })) return;
    const answer = await handler.fetch(
      new Request('http://127.0.0.1/', { method, headers, body: sent || undefined }),
    );
    response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text());
  });
  await once(http.on('connection', (socket) => sockets.add(socket)).listen(0, '127.0.0.1'), 'listening');
  const upstream = new Upstream({ url: `http://127.0.0.1:${http.address().port}/`, type, headers: {} }, '.');
  try {
    await body({ upstream, sockets, calls });
  } finally {
    http.close().closeAllConnections();
    await upstream.close();
  }
}

const act = (connection) =>
  connection.callTool(
    { name: 'act', arguments: {}, _meta: {} },
    { signal: AbortSignal.timeout(30_000), timeout: 30_000 },
  );

test.concurrent('a new connection takes none of the sockets that were left half open', async () => {
  let stranded = new Set();
  await withServer(
    { ignores: ({ socket }) => stranded.has(socket), together: 8 },
    async ({ upstream, sockets, calls }) => {
      const first = await upstream.connection();
      await Promise.all(Array.from({ length: 8 }, () => act(first)));
      stranded = new Set(sockets);
      expect(stranded.size).toBeGreaterThanOrEqual(8);
      upstream.drop(first, outage('it did not answer'));
      await act(await upstream.connection());
      expect(calls).toHaveLength(9);
      await eventually(() => [...stranded].every((socket) => socket.destroyed));
    },
  );
});

test.concurrent.each(['initialize', 'notifications/initialized'])(
  'a handshake whose %s gets no answer is given up, and the next one works',
  async (step) => {
    let seen = 0;
    await withServer(
      { ignores: ({ method }) => method === step && ++seen === 1 },
      async ({ upstream, calls }) => {
        await expect(upstream.connection()).rejects.toMatchObject({ trouble: { signs: { outage: true } } });
        await act(await upstream.connection());
        expect([seen, calls]).toEqual([2, ['act']]);
      },
    );
  },
  30_000,
);

test.concurrent(
  'an event stream that never opens is given up, closed and tried again',
  async () => {
    const asked = [];
    await withServer({ type: 'sse', ignores: ({ socket }) => asked.push(socket) }, async ({ upstream }) => {
      await expect(upstream.connection()).rejects.toThrow('its handshake timed out after 10 s');
      await eventually(() => asked.length === 2 && asked[0].destroyed);
    });
  },
  30_000,
);

test.concurrent('a call is not sent if its switch came during the handshake', async () => {
  let switchedOff = false;
  const ignores = ({ method }) => void (switchedOff ||= method === 'initialize');
  await withServer({ ignores }, async ({ upstream, calls }) => {
    const open = (given) =>
      openUpstream(
        upstream,
        { server: 'test', upstreamName: 'act' },
        { ...given, policy: { manifest: {} }, args: {} },
      );
    expect(await through(open, { look: async () => (switchedOff ? STOPPED : undefined) })).toEqual(STOPPED);
    expect(calls).toEqual([]);
  });
});

describe('a call that its server has put off or refused', () => {
  /** `act` has its effect only in a request that goes on from an earlier one. `refuses` answers a call with 401. */
  async function withBusyServer(refuses, body) {
    const seen = { putOff: 0, effects: 0 };
    const serve = () => {
      const server = new Server({ name: 'test', version: '1' }, { capabilities: { tools: {} } });
      const tools = ['act', 'look'].map((name) => ({ name, inputSchema: { type: 'object' } }));
      server.setRequestHandler('tools/list', () => ({ tools }));
      server.setRequestHandler('tools/call', ({ params }, { mcpReq }) => {
        if (params.name === 'look') return { content: [] };
        if (!mcpReq.requestState()) return inputRequired({ requestState: `busy ${++seen.putOff}` });
        seen.effects++;
        return { content: [] };
      });
      return server;
    };
    const handler = createMcpHandler(serve, { legacy: 'reject' });
    const service = await startService({
      async mcp({ method, headers, raw, body }, response) {
        if (body?.params?.name === 'act' && (await refuses(headers)))
          return void response.writeHead(401).end();
        const answer = await handler.fetch(
          new Request(service.url, { method, headers, body: raw || undefined }),
        );
        response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text());
      },
    });
    const backend = new McpBackend();
    const policy = { manifest: { mcp_servers: { test: { url: `${service.url}/mcp`, headers: {} } } } };
    const call = (upstreamName, more) =>
      through(
        (given) => backend.open({ server: 'test', upstreamName }, { ...given, policy, args: {}, ...more }),
        more,
      );
    await body(call, seen).finally(() => backend.close().then(service.stop));
  }

  test.concurrent('does not go on once its switch has come, and its outcome is unknown', () =>
    withBusyServer(
      () => false,
      async (call, seen) => {
        const { kind } = await call('act', {
          look: async () => (seen.putOff > 0 ? STOPPED : undefined),
        });
        expect([kind, seen]).toEqual(['unknown', { putOff: 1, effects: 0 }]);
      },
    ),
  );

  test.concurrent('goes on once the switches can be read again', () =>
    withBusyServer(
      () => false,
      async (call, seen) => {
        const effectsWhenAsked = [];
        const unread = { ...STOPPED, stopped: undefined };
        const look = async () =>
          seen.putOff > 0 && effectsWhenAsked.push(seen.effects) === 1 ? unread : undefined;
        const { kind } = await call('act', { look });
        expect([kind, effectsWhenAsked, seen.effects]).toEqual(['done', [0, 0, 0], 1]);
      },
    ),
  );

  test.concurrent(
    "is not sent again with another call's newer token, before a look at the switches",
    async () => {
      const tokens = [];
      let refresh;
      const refuses = async ({ authorization }) => tokens.push(authorization) === 1 && refresh();
      await withBusyServer(refuses, async (call) => {
        refresh = () => call('look', { account: 'ann', bearer: 'new' });
        const outcome = await call('act', { account: 'ann', bearer: 'old' });
        expect([tokens, outcome]).toMatchObject([['Bearer old'], { kind: 'failed', unauthorized: true }]);
      });
    },
  );
});
