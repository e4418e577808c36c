import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * An outside service on loopback that keeps its own record of requests. A route is found by the first
 * segment of the path. It returns the JSON to answer with, or uses `response` itself and returns nothing.
 */
export async function startService(routes: Record<string, (request, response) => unknown>) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const raw = await text(incoming).catch(() => '');
    const route = incoming.url.split(/[/?]/)[1];
    const request = {
      route,
      url: incoming.url,
      method: incoming.method,
      headers: incoming.headers,
      raw,
      body: raw && !/urlencoded/.test(incoming.headers['content-type']) ? JSON.parse(raw) : undefined,
    };
    requests.push(request);
    const answer = routes[route]
      ? await routes[route](request, response)
      : void response.writeHead(404).end();
    if (answer !== undefined)
      response.setHeader('content-type', 'application/json').end(JSON.stringify(answer));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    requests,
    /** The requests to one route that were made for a call. */
    sent: (route: string, call?: { id: string }) =>
      requests.filter(
        (request) =>
          request.route === route && (!call || request.headers['idempotency-key']?.startsWith(call.id)),
      ),
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
}

/** Polls until `check` stops throwing and gives something truthy. */
export async function eventually<T>(check: () => T | Promise<T>, timeoutMs = 45_000): Promise<T> {
  const startedAt = Date.now();
  // Asking costs CPU time that other tests need, so a long wait asks less often.
  const pause = () => sleep(Date.now() - startedAt < 2000 ? 50 : 200);
  for (const deadline = startedAt + timeoutMs; ; await pause()) {
    try {
      const value = await check();
      if (value) return value;
      throw new Error(`still ${value}: ${check}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}
