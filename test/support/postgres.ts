import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, rmSync } from 'node:fs';
import { connect, createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import pg from 'pg';
import { project } from './project.js';
import { eventually } from './service.js';

export function withUrl(url: string, parts: Partial<URL>): string {
  return Object.assign(new URL(url), parts).href;
}

export async function runSql(url: string, text: string, values?: unknown[]) {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return [await client.query(text, values)].flat().at(-1).rows;
  } finally {
    await client.end();
  }
}

/** A new database on the shared server, with `defaults` for its connections. */
export async function createDatabase(defaults: Record<string, string> = {}) {
  const name = `d_${randomBytes(6).toString('hex')}`;
  await runSql(process.env.TEST_DATABASE_URL, `create database ${name}`);
  const url = withUrl(process.env.TEST_DATABASE_URL, { pathname: name });
  const set = (settings: Record<string, string>) =>
    runSql(
      process.env.TEST_DATABASE_URL,
      Object.entries(settings)
        .map(([key, value]) => `alter database ${name} set ${key} = '${value}';`)
        .join(''),
    );
  await set(defaults);
  return { name, url, set, sql: (text: string, values?: unknown[]) => runSql(url, text, values) };
}

/** The network in front of Postgres. `tamper` sees what a client sends, and takes it over by returning true. */
export async function startRelay(url: string) {
  const { hostname, port } = new URL(url);
  const links = new Set<{ client; server; dead?: boolean }>();
  const listener = createServer({ allowHalfOpen: true }, (client) => {
    const server = connect(Number(port), hostname);
    const link = { client, server, dead: false };
    links.add(link);
    const close = () => link.dead || (client.end(), server.end());
    for (const socket of [client, server]) socket.on('error', close).on('end', close);
    server.on('data', (chunk) => link.dead || client.write(chunk));
    client.on('data', (chunk) => link.dead || relay.tamper?.(chunk, link) || server.write(chunk));
  }).listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const relay = {
    url: withUrl(url, { port: String((listener.address() as AddressInfo).port) }),
    tamper: undefined as (chunk: Buffer, link) => boolean,
    /** As a fail-over does: the server forgets each open connection, and its client is never told. */
    strand() {
      for (const link of links) Object.assign(link, { dead: true }).server.destroy();
    },
    stop() {
      for (const { client, server } of links) for (const socket of [client, server]) socket.destroy();
      listener.close();
    },
  };
  return relay;
}

/** A real PgBouncer, with its default settings and `more`, in front of the database at `url`. */
export async function startPgBouncer(url: string, mode: 'session' | 'transaction', more = '') {
  const { hostname, port, username, password } = new URL(url);
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const free = (probe.address() as AddressInfo).port;
  await once(probe.close(), 'close');
  const dir = project({
    'pgbouncer.ini': `[databases]
* = host=${hostname} port=${port} user=${username} password=${password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${free}
unix_socket_dir =
auth_type = any
pool_mode = ${mode}
default_pool_size = 30
${more}
`,
  });
  chmodSync(dir, 0o755);
  const child = spawn(
    'pgbouncer',
    [...(process.getuid() === 0 ? ['-u', 'nobody'] : []), join(dir, 'pgbouncer.ini')],
    {
      env: { PATH: `${process.env.PATH}:/usr/sbin` },
      stdio: 'ignore',
    },
  );
  await once(child, 'spawn');
  const pooled = withUrl(url, { port: String(free) });
  await eventually(() => runSql(pooled, 'select 1').catch(() => false));
  return {
    url: pooled,
    stop() {
      child.kill('SIGKILL');
      rmSync(dir, { recursive: true, force: true });
    },
  };
}
