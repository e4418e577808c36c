// The service that the tools act on, at two sites that share nothing but their accounts. It keeps its own record, and
// protects nobody: short of the idempotent tool's key, whatever reaches it twice happens twice.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { FUNCTION, IDEMPOTENT, MCP, RESTORING, SITES } from './rules.js';
import { serveMcp } from './target-mcp.js';

/** How long it keeps an answer back once the effect has happened. */
const IN_HAND_MS = 40;
/** How long it turns away a call that is to find it busy. */
const BUSY_MS = 8000;
const AWAY = [503, { message: 'Try again later.' }];

/** @param {(moment: string, sender: string) => void} onMoment Called between an effect or undo and its answer. */
export async function startTarget(onMoment) {
  const record = { deliveries: [], effects: [], undos: [], lookups: [], changes: [], priorities: {} };
  const owners = new Map();
  const done = new Map();
  const fenced = new Set();
  const inHand = new Set();
  const busyUntil = new Map();
  const outages = new Set();

  /** Says what became of a key. "Failed" must stay true, so a request that is still on its way is then refused. */
  function reconcile(key, sites = SITES) {
    const result = sites.map((site) => done.get(site + key)).find(Boolean);
    if (result) return { outcome: 'succeeded', result };
    for (const site of sites) fenced.add(site + key);
    return { outcome: 'failed' };
  }

  function isBusy(kind, tool, { ref, behave }) {
    if (kind !== 'run' || behave !== 'busy' || tool === FUNCTION || tool === MCP) return false;
    if (!busyUntil.has(ref)) busyUntil.set(ref, Date.now() + BUSY_MS);
    return Date.now() < busyUntil.get(ref);
  }

  async function act({ site, sender }, kind, tool, key, args) {
    // A 429 says that the request was not looked at, so it is no delivery, and any tool may send it again.
    if (isBusy(kind, tool, args))
      return tool === IDEMPOTENT ? AWAY : [429, { message: 'Slow down.' }, { 'retry-after': '2' }];
    const entry = { key, tool, ref: args.ref, cents: args.cents, site, sender, at: Date.now() };
    record.deliveries.push({ kind, ...entry });
    if (tool === IDEMPOTENT && done.has(site + key)) return [200, done.get(site + key)];
    if (fenced.has(site + key)) return [409, { message: 'This request was given up.' }];
    if (kind === 'run' && args.behave === 'decline') return [402, { message: 'Declined.' }];

    const result = { receipt: randomUUID() };
    done.set(site + key, result);
    if (tool === RESTORING) record.priorities[site + args.ref] = kind === 'run' ? args.cents : args.priority;
    (kind === 'run' ? record.effects : record.undos).push({ ...entry, ...result });
    inHand.add(entry);
    onMoment(kind === 'run' ? 'effect' : 'undo', sender);
    await sleep(IN_HAND_MS);
    inHand.delete(entry);
    return args.behave === `crash_in_${kind}`
      ? [500, { message: 'Crashed after the commit.' }]
      : [200, result];
  }

  /** Answers for a fact or a preview. */
  async function lookUp({ site }, route, ref, value) {
    const outage = [...outages].find((one) => (one.route ?? route) === route && (one.ref ?? ref) === ref);
    if (outage?.style === 'hang') await outage.over;
    if (outage) return AWAY;
    record.lookups.push({ ref, site, at: Date.now() });
    return [200, value];
  }

  async function answer(from, request) {
    const [, route, name] = request.url.split('/');
    if (route === 'accounts') return lookUp(from, route, name, { owner: owners.get(name) });
    if (route === 'tickets')
      return lookUp(from, route, name, { priority: record.priorities[from.site + name] ?? 0 });
    const body = await json(request);
    const { ref, cents } = body;
    if (route === 'preview') return lookUp(from, route, ref, { ref, cents });
    if (route === 'lookup') return [200, { ref, cents }];
    if (route === 'reconcile') return [200, reconcile(body.key, [from.site])];
    return act(
      from,
      route,
      name,
      request.headers['idempotency-key'],
      route === 'undo' ? { ...body.args, priority: body.priority } : body,
    );
  }

  const mcpServers = {};
  async function respond(site, request, response) {
    const from = { site, sender: request.headers.authorization.replace('Bearer from-', '') };
    if (request.url === '/mcp') {
      mcpServers[site + from.sender] ??= serveMcp((kind, key, args) => act(from, kind, MCP, key, args));
      return mcpServers[site + from.sender](request, response);
    }
    const [status, body, headers] = await answer(from, request);
    response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
  }

  const servers = SITES.map((site) =>
    createServer({ keepAliveTimeout: 600_000 }, (request, response) =>
      // It fails when its sender dies half-way through the request.
      respond(site, request, response).catch(() => response.destroy()),
    ).listen(0, '127.0.0.1'),
  );
  await Promise.all(servers.map((server) => once(server, 'listening')));
  return {
    ports: Object.fromEntries(SITES.map((site, index) => [site, servers[index].address().port])),
    record,
    owners,
    reconcile,
    /** A person sets the priority of a ticket that a call has set. Says whether there was one. */
    change(ref, priority) {
      const { site } = record.effects.find((effect) => effect.ref === ref) ?? {};
      if (site) record.changes.push({ ref, site, priority: (record.priorities[site + ref] = priority) });
      return site !== undefined;
    },
    /** Has facts and previews answer 503, or hang, for one call or for all. Returns the function that ends the outage. */
    failLookups({ style, ref, route }) {
      let end;
      const outage = { style, ref, route, over: new Promise((resolve) => (end = resolve)) };
      outages.add(outage);
      return () => {
        outages.delete(outage);
        end();
      };
    },
    /** The senders that are waiting to hear of an effect or undo that has happened. */
    waiting: () => [...inHand].map(({ sender }) => sender),
    stop() {
      for (const server of servers) server.close().closeAllConnections();
    },
  };
}
