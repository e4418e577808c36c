import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client } from '@temporalio/client';
import pg from 'pg';
import pino from 'pino';
import { diagnose } from '../../src/setup/doctor.js';
import { knownMigrations } from '../../src/store/migrate.js';
import { isStoreOutage } from '../../src/store/outage.js';
import { openStore } from '../../src/store/store.js';
import { createDatabase, runSql, startPgBouncer, startRelay, withUrl } from '../support/postgres.js';
import { project } from '../support/project.js';
import { eventually } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
databases: { default: { url: '\${TEST_DATABASE_URL}' } }
defaults: { max_pending_approvals: 3 }
tools:
  - { name: gated, requires_approval: true, input_schema: { type: object }, preview: false, run: &one { sql: { query: select 1 } } }
  - { name: look, side_effect: read, run: *one }
`;
const [first] = knownMigrations();
/** The ledger of a release that had only its first migration. */
const FIRST_RELEASE = `create schema toolgate; set search_path = toolgate;
  ${readFileSync(new URL(`../../src/store/migrations/${first}.sql`, import.meta.url), 'utf8')};
  create table migrations (id serial primary key, name varchar(255) not null, run_on timestamp not null);
  insert into migrations (name, run_on) values ('${first}', now())`;
const secret = 's'.repeat(32);
const open = (databaseUrl: string, more = {}) =>
  openStore({ databaseUrl, secret, log: pino({ level: 'silent' }), ...more });

async function doctor(url: string, schema = 'toolgate') {
  const config = join(project({ 'toolgate.yaml': 'version: 1' }), 'toolgate.yaml');
  const findings = await diagnose(config, {
    DATABASE_URL: url,
    TOOLGATE_SCHEMA: schema,
    TOOLGATE_SECRET: secret,
    TEMPORAL_ADDRESS: process.env.TEST_TEMPORAL_ADDRESS,
  });
  const { status, message } = findings.find(({ check }) => check === 'postgres');
  return `${status}: ${message}`;
}

test.concurrent(
  'after a fail-over that leaves sockets half open, the pool and the listener come back',
  async () => {
    const { url } = await createDatabase();
    const relay = await startRelay(url);
    const [store, other] = [await open(relay.url), await open(url)];
    await Promise.all([1, 2, 3, 4, 5].map(() => store.query('select pg_sleep(0.1)')));
    relay.strand();
    const lost = await store.transact((tx) => tx.query('select 1')).catch((error) => error);
    expect([lost.message, isStoreOutage(lost)]).toEqual([expect.stringContaining('no longer answers'), true]);
    await Promise.all([1, 2, 3, 4, 5].map(() => store.check()));

    let heard = 0;
    store.bus.subscribe('news', () => heard++);
    // Reconnecting wakes each listener once by itself.
    await eventually(() => (other.bus.announce('news'), heard > 1));
    await Promise.all([store.close(), other.close()]);
    relay.stop();
  },
);

test.concurrent(
  'a migration behind a long reader lets others by, and is applied when the reader ends',
  async () => {
    const ledger = await createDatabase();
    await ledger.sql(FIRST_RELEASE);
    const reader = new pg.Client(ledger.url);
    await reader.connect();
    await reader.query('begin; select from toolgate.calls');

    const warnings = [];
    const opening = open(ledger.url, { log: pino({}, { write: (line) => warnings.push(line) }) });
    const queued = `select from pg_locks where not granted and relation = 'toolgate.calls'::regclass`;
    await eventually(async () => (await ledger.sql(queued)).length > 0);
    expect(await ledger.sql('select from toolgate.calls')).toEqual([]);
    await eventually(() => warnings.some((line) => line.includes('trying again')));
    await reader.end();
    await (await opening).close();
    expect(await ledger.sql('select from toolgate.migrations')).toHaveLength(knownMigrations().length);
  },
);

test.concurrent(
  'a schema that a DBA made is enough, and a user with none is told what to ask for',
  async () => {
    const ledger = await createDatabase();
    await ledger.sql(
      `create role ${ledger.name} login password 'p'; create schema made authorization ${ledger.name}`,
    );
    const url = withUrl(ledger.url, {
      username: ledger.name,
      password: 'p',
      search: 'options=-c work_mem=7MB',
    });
    expect(await doctor(url, 'made')).toMatch(/^ok/);
    const store = await open(url, { schema: 'made' });
    expect(await store.query(`select current_setting('work_mem') as memory from settings limit 1`)).toEqual([
      { memory: '7MB' },
    ]);
    await store.close();
    await expect(open(url)).rejects.toThrow(/grant it CREATE/);
    expect(await doctor(url)).toMatch(/^problem.*grant it CREATE/);
  },
);

test.concurrent('a server that says it is Postgres 12 is refused, and told which it takes', async () => {
  const ledger = await createDatabase();
  await ledger.sql(`create function current_setting(name text) returns text language sql
    as $$ select case name when 'server_version_num' then '120022' else pg_catalog.current_setting(name) end $$`);
  const url = withUrl(ledger.url, { search: 'options=-c search_path=public,pg_catalog' });
  await expect(open(url)).rejects.toThrow(/Postgres 12.*needs 13/);
  expect(await doctor(url)).toMatch(/^problem.*needs 13/);
});

test.concurrent('a new ledger must be in UTF8, and one that is in use opens with a warning', async () => {
  const name = `latin_${process.pid}`;
  const url = withUrl(process.env.TEST_DATABASE_URL, { pathname: name });
  await runSql(
    process.env.TEST_DATABASE_URL,
    `create database ${name} template template0 encoding 'LATIN1' locale_provider libc locale 'C'`,
  );
  await expect(open(url)).rejects.toThrow(/LATIN1.*UTF8/);
  expect(await doctor(url)).toMatch(/^problem.*LATIN1.*UTF8/);

  await runSql(url, FIRST_RELEASE);
  expect(await doctor(url)).toMatch(/^warning.*LATIN1.*UTF8/);
  const warnings = [];
  await (await open(url, { log: pino({}, { write: (line) => warnings.push(line) }) })).close();
  expect(warnings.join()).toMatch(/LATIN1.*UTF8/);
});

test.concurrent.each([
  ['a changed password', (name) => `alter role ${name} password 'other'`],
  ['a user that may not log in', (name) => `alter role ${name} nologin`],
  ['a database that takes no connections', (name) => `alter database ${name} allow_connections false`],
  ['a user that may not connect', (name) => `revoke connect on database ${name} from public`],
  ['a database that was renamed', (name) => `alter database ${name} rename to ${name}_old`],
])('%s is an outage, and so a 503', async (_, refuse) => {
  const { name, url } = await createDatabase();
  await runSql(process.env.TEST_DATABASE_URL, `create role ${name} login password 'p'`);
  await runSql(process.env.TEST_DATABASE_URL, refuse(name));
  const error = await runSql(withUrl(url, { username: name, password: 'p' }), 'select').catch(
    (thrown) => thrown,
  );
  expect([error.severity, isStoreOutage(error)]).toEqual(['FATAL', true]);
});

test.concurrent.each(['', 'server_round_robin = 1'])(
  'a pooler in transaction mode is refused, by doctor too %s',
  async (more) => {
    const pooler = await startPgBouncer(process.env.TEST_DATABASE_URL, 'transaction', more);
    try {
      // With two server processes taken in turn, two clients that take turns each seem to keep one.
      await Promise.all([1, 2].map(() => runSql(pooler.url, 'select pg_sleep(0.5)')));
      await expect(open(pooler.url)).rejects.toThrow(/use session mode/);
      expect(await doctor(pooler.url)).toMatch(/^problem.*use session mode/);
    } finally {
      pooler.stop();
    }
  },
);

describe('behind PgBouncer in session mode, on a database with unusual defaults', () => {
  let stack: Stack, ledger, pooler;

  beforeAll(async () => {
    ledger = await createDatabase({
      default_transaction_isolation: 'repeatable read',
      datestyle: 'SQL, DMY',
      intervalstyle: 'sql_standard',
      timezone: 'Asia/Kathmandu',
      synchronous_commit: 'off',
    });
    pooler = await startPgBouncer(ledger.url, 'session');
    stack = await startStack(MANIFEST, { settings: { databaseUrl: pooler.url, secret } });
  });

  afterAll(async () => {
    await stack?.stop();
    pooler?.stop();
  });

  test('caps hold, times are right, and an approved call runs', async () => {
    const session = await stack.session();
    const calls = await Promise.all([1, 2, 3, 4, 5, 6, 7, 8].map((n) => session.call('gated', { n })));
    const pending = calls.filter(({ status }) => status === 'pending_approval');
    expect(pending).toHaveLength(3);
    expect(Math.abs(Date.parse(pending[0].created_at) - Date.now())).toBeLessThan(600_000);
    expect((await (await stack.approver()).approve(pending[0])).status).toBe('succeeded');
    expect(await stack.sql('show synchronous_commit')).toEqual([{ synchronousCommit: 'on' }]);
    expect(await doctor(pooler.url, stack.settings.schema)).toMatch(/^ok.*up to date/);
  });

  test('a read-only ledger is a 503 and not ready, until it takes writes again', async () => {
    const session = await stack.session();
    const ready = async () => (await fetch(`${stack.url}/readyz`)).status;
    const restart = async (readOnly: string) => {
      await ledger.set({ default_transaction_read_only: readOnly });
      await ledger.sql(
        'select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()',
      );
    };
    await restart('on');
    await eventually(() => stack.gate.store.check().catch(({ code }) => code === '25006'));
    expect(await ready()).toBe(503);
    await expect(session.call('look')).rejects.toMatchObject({ status: 503 });
    expect(await doctor(ledger.url, stack.settings.schema)).toMatch(/^problem.*read-only/);
    await restart('off');
    await eventually(async () => (await ready()) === 200);
    expect((await session.call('look')).status).toBe('succeeded');
  });

  test('a call that Temporal refuses for want of its search attributes names them', async () => {
    const { workflows } = stack.gate;
    const namespace = `bare-${ledger.name}`;
    await stack.temporal.workflowService.registerNamespace({
      namespace,
      workflowExecutionRetentionPeriod: { seconds: 86_400 },
    });
    const bare = new Client({ connection: stack.temporal.connection, namespace });
    await eventually(() => bare.workflow.count().catch(() => false));
    Object.assign(workflows, { client: bare });
    await expect((await stack.session()).call('look')).rejects.toMatchObject({
      status: 503,
      message: expect.stringContaining('ToolgateTool, ToolgateSession, ToolgateStatus'),
    });
    Object.assign(workflows, { client: stack.temporal });
  });
});
