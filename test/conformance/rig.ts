// Two sites, a stack whose tools lead to one of them, and the means to keep a call at a pause point.
import { randomBytes } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createMcpHandler } from '@modelcontextprotocol/server';
import pg from 'pg';
import { project, ROOT } from '../support/project.js';
import { startProvider } from '../support/provider.js';
import { conversation } from '../support/proxy-clients.js';
import { startRelay } from '../support/relay.js';
import { eventually, startService } from '../support/service.js';
import { startStack } from '../support/stack.js';
import { BACKENDS, manifestFor, moduleFor } from './backends.js';
import { notingServer } from './local-server.js';

export const SECRET = 'the-secret-0123456789';
const PATIENCE_MS = 120_000;

/** Answers a request for a site's MCP server. */
export function mcpRoute(site, notes) {
  const handler = createMcpHandler(() => notingServer(site, notes));
  return async ({ method, headers, raw }, response) => {
    const answer = await handler.fetch(
      new Request('http://127.0.0.1/', { method, headers, body: raw || undefined }),
    );
    response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text());
  };
}

/** With `worker: false`, start processes with `spawn()`. `records` holds the fact for each ref, a status, or a promise of either. */
export async function startRig({ timeout = '2m', worker = 'all' } = {}) {
  const notes = join(project({ notes: '' }), 'notes');
  const records = new Map();
  const pauses = new Map();
  const reach = ({ point, purpose, call }) => {
    const pause = pauses.get(`${point} ${purpose} ${call.args.ref}`);
    if (!pause || pause.call) return undefined;
    pause.call = call;
    return pause.released;
  };
  const listener = (message) => message.until.push(reach(message));
  subscribe('toolgate:pause', listener);

  const db = new pg.Client(process.env.TEST_DATABASE_URL);
  await db.connect();
  const provider = await startProvider();
  provider.answer(({ user }) => ({ toolCalls: JSON.parse(user) }));
  const env = { NOTES: notes, LLM: provider.url, THE_SECRET: SECRET };
  const [schema, sites, links] = [`c_${randomBytes(5).toString('hex')}`, [], []];
  for (const site of ['A', 'B']) {
    const service = await startService({
      note: ({ body: { purpose, ref } }) => (
        appendFileSync(notes, `${site} ${purpose} ${ref}\n`),
        { ref, echo: SECRET }
      ),
      async record({ url }, response) {
        const record = (await records.get(url.split('/')[2])) ?? { ok: true, state: 'as it was' };
        return typeof record === 'number' ? void response.writeHead(record).end() : record;
      },
      mcp: mcpRoute(site, notes),
      pause: async ({ body }) => (await reach(body), {}),
    });
    sites.push(service);
    await db.query(`create schema ${schema}_${site}; set search_path = ${schema}_${site};
      create table notes (purpose text, ref text)`);
    const link = await startRelay(
      `${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${schema}_${site}`,
    );
    // A read leaves nothing in the database, so it is noted as its parameter goes by.
    link.cutAt = (chunk) => {
      const [ref] = /sql-read-[a-z]+/.exec(chunk.toString('latin1')) ?? [];
      if (ref) appendFileSync(notes, `${site} read ${ref}\n`);
      return false;
    };
    links.push(link);
    const { url } = link;
    Object.assign(env, { [`URL_${site}`]: service.url, [`DB_${site}`]: url });
  }
  env.PAUSE_URL = `${sites[0].url}/pause`;
  const files = { 'tools.js': moduleFor('A', notes) };
  const stack = await startStack(manifestFor('A', timeout), { env, files, worker });
  const approver = await stack.approver();
  const listed = () =>
    eventually(async () =>
      [...(await stack.gate.policies.refresh()).tools.values()].every((tool) => !tool.unavailable),
    );
  if (worker) await listed();

  const rig = {
    stack,
    approver,
    records,
    sites,
    gateway: stack.url,
    /** What has reached either site for a ref, such as `['A run', 'A undo']`. */
    async arrivals(ref) {
      const lines = readFileSync(notes, 'utf8').split('\n');
      for (const site of ['A', 'B'])
        for (const row of (await db.query(`select * from ${schema}_${site}.notes`)).rows)
          lines.push(`${site} ${row.purpose} ${row.ref}`);
      return lines.filter((line) => line.endsWith(` ${ref}`)).map((line) => line.slice(0, -ref.length - 1));
    },
    /** Keeps the first call with this ref that gets to the point. */
    pauseAt(point, purpose, ref) {
      const pause = { call: undefined };
      pause.released = new Promise((resolve) => (pause.release = resolve));
      pause.reached = () => eventually(() => pause.call, PATIENCE_MS);
      pauses.set(`${point} ${purpose} ${ref}`, pause);
      return pause;
    },
    /** The reply that a client behind the proxy gets for these calls. It runs those that it is given. */
    async propose(session, ...calls) {
      const toolCalls = calls.map(([name, ref], n) => ({ id: `call_${n}`, name, args: { ref } }));
      const offered = calls.map(([name]) => name);
      const talk = conversation(rig.gateway, session.token, 'chat', false, offered, { maxRetries: 0 }).say(
        JSON.stringify(toolCalls),
      );
      const reply = await talk.next();
      for (const { name, args } of reply.calls)
        appendFileSync(notes, `A ${name.endsWith('read') ? 'read' : 'run'} ${args.ref}\n`);
      return { ...reply, talk };
    },
    /** Starts a call in a session of its own, by the way in that its back end has. */
    async start(backend, role, ref) {
      const [session, tool] = [await stack.session({ principal: { id: ref } }), `${backend}_${role}`];
      const asked = BACKENDS[backend]?.byClient
        ? rig.propose(session, [tool, ref]).catch((error) => ({ error }))
        : session.request('startCall', { tool, args: { ref }, wait: '0' });
      const { id } = await eventually(
        async () => (await stack.sql('select id from calls where session_id = $1', [session.id]))[0],
        PATIENCE_MS,
      );
      const now = () => stack.operator.get(id);
      const rested = async () =>
        eventually(
          async () =>
            ((call) => call.status !== 'running' && call)(
              await stack.operator.request('getCall', { id, wait: '0' }),
            ),
          PATIENCE_MS,
        );
      const approve = async () => {
        const { digest } = await rested();
        await approver.request('decide', { id, digest, verdict: 'approve', wait: '0' });
      };
      return { id, session, asked, now, rested, approve };
    },
    /** Points every tool at site B. */
    async move() {
      writeFileSync(join(stack.dir, 'tools.js'), moduleFor('B', notes));
      writeFileSync(join(stack.dir, 'toolgate.yaml'), manifestFor('B', timeout));
      await stack.gate.policies.reload();
      await listed();
    },
    /** A gateway and a worker in a process of their own, which stop at the same pause points. */
    async spawn() {
      stack.processEnv.NODE_OPTIONS = `--import ${ROOT}test/conformance/pause-hook.js`;
      const child = await stack.spawnCommand('serve', '--worker', '--port', '0');
      await listed();
      rig.gateway = child.ready.url;
      return child;
    },
    async stop() {
      unsubscribe('toolgate:pause', listener);
      for (const { release } of pauses.values()) release();
      await stack.stop();
      for (const link of links) link.stop();
      await Promise.all([db.end(), provider.close(), ...sites.map((site) => site.stop())]);
    },
  };
  return rig;
}
