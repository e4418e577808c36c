import { randomBytes } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { startChild } from './child.js';
import { jsonClient } from './http.js';

export const MANIFEST = fileURLToPath(new URL('../toolgate.yaml', import.meta.url));
const CLI = new URL('../../dist/cli/main.js', import.meta.url);

/** Runs `toolgate serve --worker`, or with `split` a gateway and a worker, in a schema and on a task queue of its own. */
export async function deploy(rig, name, { split = false } = {}) {
  const { databaseUrl, temporalAddress, namespace, reserve } = await rig.servers();
  const schema = reserve(name);
  const [secret, admin] = [randomBytes(32).toString('hex'), randomBytes(32).toString('hex')];
  const env = {
    DATABASE_URL: databaseUrl,
    TEMPORAL_ADDRESS: temporalAddress,
    TEMPORAL_NAMESPACE: namespace,
    TOOLGATE_SCHEMA: schema,
    TOOLGATE_TASK_QUEUE: schema,
    TOOLGATE_SECRET: secret,
    TOOLGATE_ADMIN_TOKEN: admin,
    SERVICE_URL: (await rig.service()).url,
  };
  const start = (part, ...args) =>
    startChild(rig, `${name}-${part}`, CLI, [...args, '--config', MANIFEST, '--json'], env);
  const processes = split
    ? { gateway: await start('gateway', 'serve', '--port', '0'), worker: await start('worker', 'worker') }
    : { toolgate: await start('toolgate', 'serve', '--port', '0', '--worker') };

  const http = jsonClient(Object.values(processes)[0].ready.url);
  const closeClient = rig.defer(http.close);
  const key = { name: 'approver', kind: 'approver', groups: ['finance'] };
  const approver = (await http.send('POST', '/v1/keys', admin, key)).token;
  let principals = 0;

  return {
    schema,
    processes,
    http,
    admin,
    approver,
    /** New sessions, each for a new principal. */
    async sessions(count) {
      const sessions = [];
      while (sessions.length < count) {
        const customer = principals++;
        const request = {
          principal: { id: `customer-${customer}` },
          role: 'support',
          agent: 'helpdesk',
          ttl: '1d',
        };
        sessions.push({ customer, ...(await http.send('POST', '/v1/sessions', admin, request)) });
      }
      return sessions;
    },
    async stop() {
      await closeClient();
      for (const child of Object.values(processes)) await child.stop();
    },
  };
}
