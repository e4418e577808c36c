// The service that the tools act on. It keeps its own record, and protects nobody: short of the idempotent
// tool's key, whatever reaches it twice happens twice.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { IDEMPOTENT } from './rules.js';

/** How long it keeps an answer back once the effect has happened. */
const IN_HAND_MS = 40;

/** @param {(moment: string, sender: string) => void} onMoment Called between an effect or undo and its answer. */
export async function startTarget(onMoment) {
  const record = { deliveries: [], effects: [], undos: [] };
  const owners = new Map();
  const done = new Map();
  const fenced = new Set();
  const inHand = new Set();

  /** Says what became of a key. "Failed" must stay true, so a request that is still on its way is then refused. */
  function reconcile(key) {
    if (done.has(key)) return { outcome: 'succeeded', result: done.get(key) };
    fenced.add(key);
    return { outcome: 'failed' };
  }

  async function act(kind, tool, sender, key, args) {
    const entry = { key, tool, ref: args.ref, cents: args.cents, sender, at: Date.now() };
    record.deliveries.push({ kind, ...entry });
    if (tool === IDEMPOTENT && done.has(key)) return [200, done.get(key)];
    if (fenced.has(key)) return [409, { message: 'This request was given up.' }];
    if (kind === 'run' && args.behave === 'decline') return [402, { message: 'Declined.' }];

    const result = { receipt: randomUUID() };
    done.set(key, result);
    (kind === 'run' ? record.effects : record.undos).push({ ...entry, ...result });
    inHand.add(entry);
    onMoment(kind === 'run' ? 'effect' : 'undo', sender);
    await sleep(IN_HAND_MS);
    inHand.delete(entry);
    return args.behave === `crash_in_${kind}`
      ? [500, { message: 'Crashed after the commit.' }]
      : [200, result];
  }

  async function answer(request) {
    const [, sender, route, name] = request.url.split('/');
    if (route === 'accounts') return [200, { owner: owners.get(name) }];
    const body = await json(request);
    if (route === 'lookup' || route === 'preview') return [200, { ref: body.ref, cents: body.cents }];
    if (route === 'reconcile') return [200, reconcile(body.key)];
    return act(route, name, sender, request.headers['idempotency-key'], route === 'undo' ? body.args : body);
  }

  const server = createServer((request, response) =>
    answer(request).then(
      ([status, body]) =>
        response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body)),
      // Its sender died half-way through the request.
      () => response.destroy(),
    ),
  );
  server.keepAliveTimeout = 600_000;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    record,
    owners,
    reconcile,
    /** The senders that are waiting to hear of an effect or undo that has happened. */
    waiting: () => [...inHand].map(({ sender }) => sender),
    stop() {
      server.close();
      server.closeAllConnections();
    },
  };
}
