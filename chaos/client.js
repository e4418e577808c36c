import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request } from 'undici';

/** Longer than a gateway takes to give up on Temporal, and shorter than a freeze. */
const PATIENCE_MS = 12_000;
const SHUN_MS = 1500;

/** HTTP to the gateways, with the fail-over of a load balancer. Status 0 means that no answer came. */
export function createClient(gateways, signal) {
  const dispatcher = new Agent({ headersTimeout: PATIENCE_MS, bodyTimeout: PATIENCE_MS });
  const names = Object.keys(gateways);
  const open = Object.fromEntries(names.map((name) => [name, 0]));
  const shunnedUntil = Object.fromEntries(names.map((name) => [name, 0]));
  let turn = 0;

  function choose() {
    const healthy = names.filter((name) => Date.now() > shunnedUntil[name]);
    const among = healthy.length > 0 ? healthy : names;
    const next = among[turn++ % among.length];
    // A frozen gateway fails no request, so it is known by those that pile up.
    return among.find((other) => open[next] > 2 * open[other] + 4) ?? next;
  }

  async function send(token, method, path, body) {
    signal.throwIfAborted();
    const name = choose();
    open[name]++;
    try {
      const response = await request(`http://127.0.0.1:${gateways[name]}/v1${path}`, {
        method,
        headers: { authorization: `Bearer ${token}`, ...(body && { 'content-type': 'application/json' }) },
        body: body && JSON.stringify(body),
        dispatcher,
      });
      return { status: response.statusCode, body: await response.body.json() };
    } catch {
      shunnedUntil[name] = Date.now() + SHUN_MS;
      return { status: 0 };
    } finally {
      open[name]--;
    }
  }

  return { send, open, close: () => dispatcher.destroy() };
}

/** Repeats `attempt` until a gateway gives an answer that is not an outage. */
export async function insist(attempt) {
  for (;;) {
    const response = await attempt();
    if (response.status > 0 && response.status < 500) return response;
    await sleep(500);
  }
}
