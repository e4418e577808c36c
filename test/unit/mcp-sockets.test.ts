// A remote MCP server, on the protocol's own SDK, whose sockets go silent as they do after a fail-over.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { createMcpHandler, Server } from '@modelcontextprotocol/server';
import { callUpstream } from '../../src/tools/mcp/call.js';
import { outage } from '../../src/tools/mcp/trouble.js';
import { Upstream } from '../../src/tools/mcp/upstream.js';
import { eventually } from '../support/service.js';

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
    const held = { kind: 'failed', code: 'unavailable' };
    const context = { signal: AbortSignal.timeout(30_000) };
    const invocation = { context, args: {}, timeoutMs: 30_000, heldBack: async () => switchedOff && held };
    expect(await callUpstream(upstream, { server: 'test', upstreamName: 'act' }, invocation)).toBe(held);
    expect(calls).toEqual([]);
  });
});
