import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { scopeOf } from '../../src/policy/cel/expression.js';
import { diagnose } from '../../src/setup/doctor.js';
import { STOPPED, through } from '../support/dispatch.js';
import { SqlBackend } from '../../src/tools/sql/backend.js';
import { startTarget } from '../support/dispatch.js';
import { createDatabase, startPgBouncer, startRelay, withUrl } from '../support/postgres.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
databases:
  default: { url: '\${SHOP}', role: '\${ROLE}' }
  distant: { url: '\${DISTANT}' }
  locked: { url: '\${LOCKED}' }
facts:
  joined: { sql: { query: 'select * from docs join folders on folders.id = docs.folder' } }
  me: { sql: { query: 'select *, 100/3.0 as third from people where name = $1', params: [requester] } }
tools:
  - { name: purge, requires_approval: true, run: { sql: { query: 'select purge()', max_rows: 5 } } }
  - { name: purge_all, requires_approval: true, run: { sql: { query: 'select purge()', max_rows: 5000 } } }
  - { name: empty, approval: { when: preview.affected > 10 }, run: { sql: { query: 'truncate big', max_rows: unlimited } } }
  - { name: renumber, requires_approval: true, run: &renumber { sql: { query: "select setval('invoices', 500)" } } }
  - { name: renumber_few, approval: { when: preview.affected > 10 }, run: *renumber }
  - name: restart
    run: { sql: { query: "with gone as (delete from big returning id) select id, setval('invoices', 1) from gone", max_rows: 5000 } }
    undo: { sql: { query: 'insert into big select unnest($1::int[])', params: ['preview.rows.map(row, row.id)'] } }
  - name: skip
    arguments: { undoable: { type: boolean } }
    run: { sql: { query: "select setval('invoices', 700)" } }
    undo: { when: args.undoable, sql: { query: "select setval('invoices', $1)", params: ['preview.rows[0].setval'] } }
  - &sampled
    name: sampled
    approval: { when: 'preview.rows.exists(row, row.id > 4000)' }
    preview: { sql: { query: select id from big order by id } }
    run: { sql: { query: delete from big, max_rows: 5000 } }
  - <<: *sampled
    name: restorable
    approval: { when: 'false' }
    undo: { sql: { query: 'insert into big select unnest($1::int[])', params: ['preview.rows.map(row, row.id)'] } }
  - name: disputed
    run: { http: { url: '\${GATEWAY}' } }
    reconcile: { sql: { query: "select unnest('{failed,succeeded}'::text[]) as outcome" } }
  - { name: unrecorded, requires_approval: true, run: { sql: { database: locked, query: 'select 1' } } }
  - name: note
    requires_approval: true
    arguments: { name: { type: string }, note: { type: string, optional: true } }
    run: { sql: { query: 'insert into log values ($1, $2) returning current_user as who', params: [args.name, args.note] } }
  - { name: short, preview: false, run: &short { sql: { query: 'insert into log values ($1, $2)', params: ["'short'"] } } }
  - { name: short_undo, run: { sql: { query: select 1 } }, undo: *short }
  - { name: distant, run: { sql: { database: distant, query: "insert into log values ('distant')" } } }
  - { name: open, side_effect: read, authorization: [joined.owner == requester], run: &one { sql: { query: 'select 1' } } }
  - { name: post, side_effect: read, authorization: ["me.status != 'banned'"], run: *one }
  - name: typed
    side_effect: read
    run: *one
    constraints:
      - "'admin' in me.hats && '10.0.0.1' in me.addresses"
      - me.born < now && timestamp(me.born) < now && me.expires > now && me.seen < now
      - me.third > 33 && me.third < 33.4
`;

let stack: Stack, shop, network, gateway, role: string, env;
const backend = new SqlBackend();
const count = async (from: string) => Number((await shop.sql(`select count(*) from ${from}`))[0].count);
const fill = () => shop.sql('insert into big select generate_series(1, 5000), 1 on conflict do nothing');
const withSetting = (setting: string) => withUrl(shop.url, { search: `options=-c ${setting}` });

/** One dispatch to the back end, as a worker makes it. */
function run(query: string, options = {}) {
  const {
    url = shop.url,
    mode = 'write',
    maxRows = 1000,
    values = [],
    timeoutMs = 25_000,
    ...more
  } = options;
  const { key = randomUUID(), role, connections = 10, look, ...invocation } = more;
  const params = values.map((value) => ({ source: 'value', evaluate: () => ({ ok: true, value }) }));
  const action = {
    kind: 'sql',
    query,
    params,
    mode,
    maxRows,
    database: { url, role, max_connections: connections },
  };
  const open = (given) => backend.open(action, { ...given, args: {}, scope: scopeOf([]), ...invocation });
  return through(open, { timeoutMs, look, context: { idempotencyKey: key } });
}

beforeAll(async () => {
  shop = await createDatabase({ timezone: 'America/Los_Angeles', datestyle: 'SQL, DMY' });
  role = shop.name;
  const { port, username, password } = new URL(shop.url);
  await shop.sql(`
    create table owners (id int primary key); insert into owners values (1);
    create table big (id int primary key, owner int references owners on delete cascade);
    create function purge() returns void language sql as 'delete from big';
    create procedure purge_now() language sql as 'delete from big';
    create table later (id int);
    create function purge_later() returns trigger language plpgsql as 'begin delete from big; return null; end';
    create constraint trigger later after insert on later initially deferred for each row execute function purge_later();
    create function by_scratch() returns void language plpgsql as $$ begin
      drop table if exists scratch; create temp table scratch as select generate_series(1, 50);
      insert into log values ('scratch');
    end $$;
    create table parts (id int, open bool) partition by list (open);
    create table parts_open partition of parts for values in (true);
    create table parts_shut partition of parts for values in (false);
    insert into parts values (1, true);
    create table log (name text, note text, at timestamptz);
    create procedure tag(tags jsonb) language sql as $$ insert into log values ('tags', tags::text) $$;
    create extension postgres_fdw;
    create server far foreign data wrapper postgres_fdw options (host '127.0.0.1', port '${port}', dbname '${shop.name}');
    create user mapping for current_user server far options (user '${username}', password '${password}');
    create foreign table far_big (id int) server far options (table_name 'big');
    create function purge_far() returns trigger language plpgsql as 'begin delete from far_big; return old; end';
    create view front as select 1 as id;
    create trigger front instead of delete on front for each row execute function purge_far();
    create table mirrored as select 1 as id;
    create function mirror() returns trigger language plpgsql as
      'begin delete from parts; insert into parts values (1, true); return null; end';
    create trigger mirror after update on mirrored for each row execute function mirror();
    create table docs as select 1 as folder, 'u2' as owner; create table folders as select 1 as id, 'u1' as owner;
    create type hat as enum ('admin', 'staff'); create domain cents as int;
    create table people (name text, status char(10), hats hat[], addresses inet[], born date, expires timestamp, seen timestamptz);
    insert into people values ('u1', 'banned', '{admin}', '{10.0.0.1}', '1990-01-02', 'infinity', '2020-01-01');
    create sequence turns; create sequence invoices; revoke create on schema public from public;
    create role ${role}; grant all on all tables in schema public to ${role}; grant all on invoices to ${role};
    create role ${role}_user login noinherit password 'p' in role ${role};`);
  network = await startRelay(shop.url);
  gateway = await startTarget((_, response) => void response.writeHead(502).end());
  env = {
    GATEWAY: gateway.url,
    DISTANT: network.url,
    SHOP: shop.url,
    ROLE: role,
    LOCKED: withUrl(shop.url, { username: `${role}_user`, password: 'p' }),
  };
  stack = await startStack(MANIFEST, { env });
});

afterAll(() => Promise.all([stack?.stop(), backend.close(), gateway?.stop()]).finally(() => network?.stop()));

describe('the table of keys', () => {
  test('its absence shows in the preview, before anybody is asked, and in doctor', async () => {
    const call = await (await stack.session()).call('unrecorded');
    expect(call).toMatchObject({
      status: 'failed',
      error: { message: expect.stringContaining('create table') },
    });
    expect(await diagnose(join(stack.dir, 'toolgate.yaml'), env)).toEqual(
      expect.arrayContaining([
        { check: 'database locked', status: 'problem', message: expect.stringContaining('create table') },
        {
          check: `database default as ${role}`,
          status: 'ok',
          message: expect.stringContaining('will create'),
        },
      ]),
    );
    expect(await count(`pg_tables where tablename = 'toolgate_effects'`)).toBe(0);
  });

  test('a write with a role works when Toolgate creates the table, and an argument left out is null', async () => {
    const call = await (await stack.session()).call('note', { name: 'first' });
    expect(await (await stack.approver()).approve(call)).toMatchObject({
      status: 'succeeded',
      result: { affected: 1, rows: [{ who: role }] },
    });
    expect(await count(`log where name = 'first' and note is null`)).toBe(1);
    expect(await count(`toolgate_effects where key = '${call.id}'`)).toBe(1);
  });

  test('a missing grant is named, and a grant to the role alone is enough', async () => {
    const insert = (mode) => run(`insert into log values ('granted')`, { url: env.LOCKED, role, mode });
    expect((await insert('preview')).note).toContain(`on toolgate_effects to "${role}"`);
    await shop.sql(`grant select, insert, update on toolgate_effects to ${role}`);
    expect((await insert('write')).kind).toBe('done');
    expect(await count(`log where name = 'granted'`)).toBe(1);
  });

  test('row-level security on it is passed by a user who may, and is otherwise named in the preview', async () => {
    const insert = (options) => run(`insert into log values ('secured')`, { role, ...options });
    await shop.sql('alter table toolgate_effects enable row level security');
    expect((await insert({})).kind).toBe('done');
    const { note } = await insert({ url: env.LOCKED, mode: 'preview' });
    await shop.sql(/create policy .*;/.exec(note)[0]);
    expect((await insert({ url: env.LOCKED })).kind).toBe('done');
    expect(await count(`log where name = 'secured'`)).toBe(2);
  });

  test('is still found after a query has changed the search path', async () => {
    await run(`insert into log values ('tenant', set_config('search_path', 'tenant', true))`);
    expect(await count(`log where name = 'tenant'`)).toBe(1);
  });

  test('does not make serializable writes conflict', async () => {
    const url = withSetting('default_transaction_isolation=serializable');
    await Promise.all(
      [1, 2, 3, 4].map(() => run(`insert into log select 'serial' from pg_sleep(0.2)`, { url })),
    );
    expect(await count(`log where name = 'serial'`)).toBe(4);
  });
});

describe('row counts', () => {
  beforeEach(fill);

  test.each([
    ['with gone as (delete from big returning id) select count(*) from gone', 5000],
    ['select purge()', 5000],
    ['call purge_now()', 5000],
    ['delete from owners', 5001],
    ['insert into later values (1)', 5001],
    ['delete from far_big where id <= 6', 6],
    ['delete from big returning id', 5000],
  ])('%s is counted in full, and held to max_rows', async (query, affected) => {
    expect((await run(query, { mode: 'preview', maxRows: 6000 })).value.affected).toBe(affected);
    expect(await run(query, { maxRows: 5 })).toMatchObject({ kind: 'failed', code: 'resource_limit' });
    expect(await count('big')).toBe(5000);
  });

  test.each([
    ['update big set owner = 1 where id <= 2', 2],
    ['update parts set open = not open', 1],
    ['update mirrored set id = 1', 3],
    ['select count(lo_create(0)) from generate_series(1, 7)', 7],
    ['select by_scratch()', 1],
    ['select 1', 0],
  ])('%s counts %i, also on a connection that has just written', async (query, affected) => {
    const counts = [(await run(query)).value.affected, (await run(query)).value.affected];
    expect(counts).toEqual([affected, affected]);
  });

  test.each([
    ['truncate big', /truncates/],
    ['drop table big', /drops/],
    ['alter table big drop column owner', /alters/],
    [
      'with gone as (delete from far_big where id < 9 returning id) select count(*) from gone',
      /foreign table/,
    ],
    ['declare held cursor with hold for select purge()', /cursor/],
    ['delete from front', /foreign table/],
    [`select set_config('track_counts', 'off', true), purge()`, /track_counts/],
  ])('%s cannot be counted: it passes no limit, and shows no number', async (query, why) => {
    expect(await run(query)).toMatchObject({ kind: 'failed', note: expect.stringMatching(why) });
    expect((await run(query, { mode: 'preview', maxRows: Infinity })).value).toEqual({
      rows: expect.any(Array),
    });
    expect(await count('big where owner = 1')).toBe(5000);
  });

  test('the approver sees the true count, and no rule passes on one that is not known', async () => {
    const session = await stack.session();
    expect((await session.call('purge')).error.code).toBe('resource_limit');
    expect((await session.call('purge_all')).preview.affected).toBe(5000);
    expect((await session.call('empty')).status).toMatch(/denied|pending_approval/);
    expect(await count('big')).toBe(5000);
  });

  test('neither a rule nor an undo relies on a preview that was cut short', async () => {
    const session = await stack.session();
    expect((await session.call('sampled')).status).toBe('pending_approval');
    const { id } = await session.call('restorable');
    expect(await stack.operator.get(id)).toMatchObject({
      status: 'failed',
      fault: expect.stringContaining('max_rows'),
    });
    expect(await count('big')).toBe(5000);
  });

  test('a write that would change more than its preview showed changes nothing', async () => {
    expect((await run('select purge()', { maxRows: 6000, preview: { affected: 1, rows: [] } })).kind).toBe(
      'failed',
    );
    expect(await count('big')).toBe(5000);
  });
});

test('a write that no rollback takes back is not tried out before its approval', async () => {
  const session = await stack.session();
  const call = await session.call('renumber');
  expect([call.status, (await session.call('renumber_few')).status]).toEqual(['pending_approval', 'denied']);
  expect(await count('invoices where last_value = 500')).toBe(0);
  expect((await (await stack.approver()).approve(call)).status).toBe('succeeded');
  expect(await count('invoices where last_value = 500')).toBe(1);
});

test('such a write does not run if its undo reads the preview', async () => {
  await fill();
  const { id } = await (await stack.session()).call('restart');
  expect(await stack.operator.get(id)).toMatchObject({
    status: 'failed',
    fault: expect.stringContaining('preview'),
  });
  expect(await count('big')).toBe(5000);
});

test('it runs where `undo.when` says that there is no undo', async () => {
  const session = await stack.session();
  expect((await session.call('skip', { undoable: true })).status).toBe('failed');
  expect(await count('invoices where last_value = 700')).toBe(0);
  expect((await session.call('skip', { undoable: false })).status).toBe('succeeded');
  expect(await count('invoices where last_value = 700')).toBe(1);
});

test('a write that waits inside PgBouncer is not made after its kill switch', async () => {
  const pooler = await startPgBouncer(shop.url, 'transaction', 'default_pool_size = 1');
  const holder = new pg.Client(pooler.url);
  try {
    // Leaves an idle connection to the pooler, so that taking one is no wait.
    await run('select 1', { url: pooler.url, mode: 'read' });
    await holder.connect();
    await holder.query('begin');
    let switchedOff = false;
    const write = run(`insert into log values ('behind a pooler')`, {
      url: pooler.url,
      look: async () => (switchedOff ? STOPPED : undefined),
    });
    await sleep(300);
    switchedOff = true;
    await holder.query('rollback');
    expect(await write).toEqual(STOPPED);
    expect(await count(`log where name = 'behind a pooler'`)).toBe(0);
    expect((await run('select 1', { url: pooler.url, mode: 'read' })).kind).toBe('done');
  } finally {
    await holder.end();
    pooler.stop();
  }
});

describe('values', () => {
  test('rules deny on two columns of one name and on a padded status, and read other types', async () => {
    const session = await stack.session();
    const [open, post, typed] = await Promise.all(
      ['open', 'post', 'typed'].map((tool) => session.call(tool)),
    );
    expect(await stack.operator.get(open.id)).toMatchObject({
      error: { code: 'policy_error' },
      fault: expect.stringContaining('column named `owner`'),
    });
    expect([post.error?.code, typed.status]).toEqual(['not_authorized', 'succeeded']);
  });

  test("times are read in the connection's own zone and order, and given in UTC", async () => {
    const insert = `insert into log (name, at) values ('time', $1) returning at, array[at], '01/03/2027'::date as day`;
    expect((await run(insert, { values: ['2027-03-01 09:00:00.000001'] })).value.rows).toEqual([
      { at: '2027-03-01T17:00:00.000001Z', array: ['2027-03-01T17:00:00.000001Z'], day: '2027-03-01' },
    ]);
    expect(await count(`log where at = '2027-03-01 17:00:00.000001Z'`)).toBe(1);
    const days = `select '2027-03-02 03:00Z'::timestamptz::date as day, '1800-01-01 00:00Z'::timestamptz as old`;
    expect((await run(days, { mode: 'read' })).value.rows).toEqual([
      { day: '2027-03-01', old: '1800-01-01T00:00:00Z' },
    ]);
  });

  // At every hour, one of these has another date than UTC.
  test.each([
    ['Etc/GMT+12', -12],
    ['Etc/GMT-14', 14],
  ])('in %s, `current_date` is stored as the day that it is there', async (zone, hours) => {
    const url = withSetting(`timezone=${encodeURIComponent(zone)}`);
    await run('insert into log values ($1, current_date - make_date(1970, 1, 1), now())', {
      url,
      values: [zone],
    });
    const [{ note, seconds }] = await shop.sql(
      `select note, extract(epoch from at) as seconds from log where name = '${zone}'`,
    );
    expect(Number(note)).toBe(Math.floor((Number(seconds) / 3600 + hours) / 24));
  });

  test.each([
    ['America/Los_Angeles', '0001-01-01T00:00:00Z'],
    ['Asia/Tokyo', '9999-12-31T23:59:59.999999Z'],
    ['America/Los_Angeles', '10000-01-01T07:59:59Z'],
    ['Asia/Tokyo', '0001-12-31T14:41:01Z BC'],
  ])('in %s, the time %s comes back as it went in', async (zone, at) => {
    const options = { mode: 'read', url: withSetting(`timezone=${zone}`), values: [at] };
    expect((await run('select $1::timestamptz as at', options)).value.rows).toEqual([{ at }]);
  });

  test('a float keeps its digits on a connection that rounds them', async () => {
    const options = { mode: 'read', url: withSetting('extra_float_digits=0') };
    expect((await run('select 1234567.9::real as x', options)).value.rows).toEqual([{ x: 1234567.9 }]);
  });

  test('an array of any type is a list, and a list reaches a procedure as the JSON that it takes', async () => {
    const query = `select $1::hat[] as hats, '{{1,null}}'::cents[] as cents, '{a}'::char(3)[] as codes, point(1, 2)`;
    expect((await run(query, { mode: 'read', values: [['staff']] })).value.rows).toEqual([
      { hats: ['staff'], cents: [[1, null]], codes: ['a'], point: '(1,2)' },
    ]);
    await run('call tag($1)', { values: [[]] });
    expect(await shop.sql(`select note from log where name = 'tags'`)).toEqual([{ note: '[]' }]);
  });

  test('a preview masks what changes and nothing else, though its rows come in another order each time', async () => {
    const query = `with turn as (select nextval('turns') as turn)
      select id, turn, localtimestamp(0) as at from turn, generate_series(1, 2) as id order by (id + turn) % 2`;
    const masked = { turn: '(set when it runs)', at: '(set when it runs)' };
    expect((await run(query, { mode: 'preview' })).value.rows).toEqual([
      { id: 1, ...masked },
      { id: 2, ...masked },
    ]);
  });
});

describe('faults', () => {
  const insert = 'insert into log values ($1)';
  const isCommit = (chunk: Buffer) => chunk.includes('commit\0');

  function errorResponse(code: string): Buffer {
    const fields = Buffer.from(`SERROR\0C${code}\0Mthe pooler lost its server\0\0`);
    const head = Buffer.from('E0000');
    head.writeInt32BE(fields.length + 4, 1);
    return Buffer.concat([head, fields]);
  }

  /** Lets the next commit through, and answers it with an error. */
  const spoilCommit = (relay, code: string) => (chunk, link) => {
    if (!isCommit(chunk)) return false;
    Object.assign(link, { dead: true }).server.write(chunk);
    link.server.once('data', () => link.client.end(errorResponse(code)));
    relay.tamper = undefined;
    return true;
  };

  test.each(['XX000', '58030', '40003'])(
    '%s at a commit that took is unknown, and the key settles it',
    async (code) => {
      const relay = await startRelay(shop.url);
      relay.tamper = spoilCommit(relay, code);
      const attempt = { url: relay.url, key: code, values: [code] };
      expect(await run(insert, attempt)).toMatchObject({
        kind: 'unknown',
        detail: expect.stringContaining('pooler'),
      });
      expect(await run(insert, { ...attempt, fence: true })).toEqual({
        kind: 'done',
        value: { affected: 1, rows: [] },
      });
      expect(await count(`log where name = '${code}'`)).toBe(1);
      relay.stop();
    },
  );

  test('a call whose commit took, and was answered with an error, succeeds and writes once', async () => {
    network.tamper = spoilCommit(network, 'XX000');
    const call = await (await stack.session()).call('distant');
    expect([network.tamper, call.status, call.result]).toEqual([
      undefined,
      'succeeded',
      { affected: 1, rows: [] },
    ]);
    expect(await count(`log where name = 'distant'`)).toBe(1);
  });

  test('a link that breaks before the commit is a certain failure, and a fence stops that attempt only', async () => {
    const relay = await startRelay(shop.url);
    relay.tamper = (chunk, { client, server }) =>
      chunk.includes('"affected":1') && Boolean([client.destroy(), server.destroy()]);
    const attempt = { key: 'broken', values: ['broken'] };
    expect(await run(insert, { ...attempt, url: relay.url })).toMatchObject({ kind: 'failed', outage: true });
    relay.stop();
    expect(await run(insert, { ...attempt, fence: true })).toMatchObject({ kind: 'failed', neverRan: true });
    expect((await run(insert, attempt)).kind).toBe('failed');
    expect(await count(`log where name = 'broken'`)).toBe(0);
    expect((await run(insert, { ...attempt, attempt: 2 })).kind).toBe('done');
    expect(await count(`log where name = 'broken'`)).toBe(1);
  });

  test('rows of a `reconcile` query that disagree settle nothing', async () => {
    expect((await (await stack.session()).call('disputed')).status).toBe('in_doubt');
    expect(gateway.requests).toHaveLength(1);
  });

  test('a query that is one value short fails, as a call and as an undo', async () => {
    const session = await stack.session();
    expect(await session.call('short')).toMatchObject({ status: 'failed', error: { code: 'tool_error' } });
    const { id } = await session.call('short_undo');
    expect((await stack.operator.rollback({ call: id })).failed).toEqual([id]);
    expect(await count(`log where name = 'short'`)).toBe(0);
  });

  test('a mistake is no outage, and a read-only server is one', async () => {
    const readOnly = withSetting('default_transaction_read_only=on');
    const outcomes = await Promise.all([
      run('insert into log values ($1, $2)', { values: ['short'] }),
      run(insert, { values: ['x'], url: withUrl(shop.url, { password: 'wrong' }) }),
      run(insert, { values: ['x'], mode: 'read' }),
      run(insert, { values: ['x'], url: readOnly }),
    ]);
    expect(outcomes.map(({ kind, outage }) => [kind, outage])).toEqual([
      ['failed', undefined],
      ['failed', undefined],
      ['failed', undefined],
      ['failed', true],
    ]);
  });

  test('a commit waits for the disk on a connection that would not', async () => {
    const url = withSetting('synchronous_commit=off');
    await run(`insert into log values ('flushed', current_setting('synchronous_commit'))`, { url });
    expect(await shop.sql(`select note from log where name = 'flushed'`)).toEqual([{ note: 'local' }]);
  });

  test('a database that forbids `set_config` can be read and written', async () => {
    const hardened = await createDatabase({ synchronous_commit: 'off' });
    await hardened.sql(`revoke execute on function set_config from public;
      grant create on schema public to public; create table log (name text); grant all on log to public`);
    const url = withUrl(hardened.url, { username: `${role}_user`, password: 'p' });
    expect((await run('select 1', { url, mode: 'read' })).kind).toBe('done');
    await run(`insert into log values (current_setting('synchronous_commit'))`, { url });
    expect(await hardened.sql('select name from log')).toEqual([{ name: 'local' }]);
  });

  test("a lock that outlasts the connection's `lock_timeout` is an outage", async () => {
    const holder = new pg.Client(shop.url);
    await holder.connect();
    await holder.query('begin; lock log');
    const outcome = await run(insert, { values: ['locked'], url: withSetting('lock_timeout=10') });
    await holder.end();
    expect(outcome).toMatchObject({ kind: 'failed', code: 'unavailable', outage: true });
    expect(await count(`log where name = 'locked'`)).toBe(0);
  });

  test('writes work through PgBouncer in transaction mode, and losing its server is an outage', async () => {
    const relay = await startRelay(shop.url);
    const pooler = await startPgBouncer(relay.url, 'transaction');
    try {
      const { url } = pooler;
      const writes = [1, 2, 3, 4].map(() =>
        run(`insert into log select unnest($1::text[])`, { url, role, values: [['pooled']] }),
      );
      expect((await Promise.all(writes)).map(({ value }) => value.affected)).toEqual([1, 1, 1, 1]);
      expect(
        (await run('insert into log values ($1, $2)', { url, values: ['short'] })).outage,
      ).toBeUndefined();
      relay.tamper = (chunk, { client }) => chunk.includes('cut off') && Boolean(client.destroy());
      expect(await run(`insert into log values ('pooled', 'cut off')`, { url })).toMatchObject({
        kind: 'failed',
        outage: true,
        detail: expect.stringContaining('server conn crashed'),
      });
      expect(await count(`log where name = 'pooled'`)).toBe(4);
    } finally {
      pooler.stop();
      relay.stop();
    }
  });

  test('sockets left half open are replaced long before the time-out, and a slow statement is left alone', async () => {
    const slow = run('select pg_sleep(7)', { mode: 'read' });
    const relay = await startRelay(shop.url);
    const options = { url: relay.url, connections: 3, timeoutMs: 600_000, values: ['stranded'] };
    await Promise.all(
      [1, 2, 3].map(() => run('select pg_sleep(0.1), $1::text', { ...options, mode: 'read' })),
    );
    relay.strand();
    expect(await run(insert, options)).toMatchObject({ kind: 'failed', outage: true });
    const again = await Promise.all([1, 2, 3].map(() => run(insert, options)));
    expect([...again, await slow].map(({ kind }) => kind)).toEqual(['done', 'done', 'done', 'done']);
    expect(await count(`log where name = 'stranded'`)).toBe(3);
    relay.stop();
  });
});
