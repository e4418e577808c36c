// Promise 10: an undo that restores earlier state never overwrites a later change unasked.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { policyWith } from '../support/policy.js';
import { toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
module: tools.js
roles: { agent: ['*'] }
databases: { default: { url: '\${SHOP}' } }
facts:
  ticket: { http: { url: '\${URL}/tickets/{args.id}' } }
  made: { http: { url: '\${URL}/tickets/{result.id}' } }
  astray: { http: { url: '\${URL}/tickets/no-{result.id}' } }
  open_case: { sql: { query: "select status from cases where status = 'open'" } }
tools:
  - &set
    name: set
    arguments: { id: { type: string }, priority: { type: string } }
    timeout: 5s
    run: { http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: { priority: args.priority } } }
    undo: &restore { http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: { priority: ticket.priority } } }
  - { <<: *set, name: set_again, idempotent: true, undo: { <<: *restore, idempotent: true } }
  - { <<: *set, name: set_impatiently, timeout: 1s }
  - { <<: *set, name: set_regardless, undo: { <<: *restore, overwrite: true } }
  - { <<: *set, name: set_mended, undo: { http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: { priority: ticket.priorty } } } }
  - <<: *set
    name: set_by_preview
    preview: { http: { method: GET, url: '\${URL}/tickets/{args.id}' } }
    undo: { http: { method: PUT, url: '\${URL}/tickets/{args.id}', body: preview } }
  - name: unassign
    arguments: { id: { type: string } }
    run: { http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: { owner: null } } }
    undo: { http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: "{'owner': {'name': ticket.owner.name}, 'priority': ticket.priority}" } }
  - &remove
    name: remove
    arguments: { id: { type: string } }
    run: { http: { method: DELETE, url: '\${URL}/tickets/{args.id}' } }
    undo: { http: { method: PUT, url: '\${URL}/tickets/{args.id}', body: ticket } }
  - <<: *remove
    name: remove_by_preview
    preview: { http: { method: GET, url: '\${URL}/tickets/{args.id}' } }
    undo: { http: { method: PUT, url: '\${URL}/tickets/{args.id}', body: preview } }
  - &create
    name: create
    arguments: { title: { type: string } }
    run: { http: { url: '\${URL}/tickets' } }
    undo: { unchanged: '[made.title, made.priority]', http: &delete { method: DELETE, url: '\${URL}/tickets/{result.id}' } }
  - { <<: *create, name: create_misspelt, undo: { unchanged: made.titel, http: *delete } }
  - { <<: *create, name: create_astray, undo: { unchanged: astray.title, http: *delete } }
  - { <<: *set, name: set_to_low, undo: { unchanged: ticket, http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: "{'priority': 'low'}" } } }
  - { <<: *set, name: set_owner, undo: { http: { method: PATCH, url: '\${URL}/tickets/{args.id}', body: { owner: ticket.owner } } } }
  - &close
    name: close
    preview: { sql: { query: "select status from cases where status <> 'closed' and status <> 'escalated'" } }
    run: { sql: { query: "update cases set status = 'closed'" } }
    undo: { sql: { query: 'update cases set status = $1', params: ['preview.rows[0].status'] } }
  - { <<: *close, name: close_by_fact, undo: { unchanged: open_case.status, sql: { query: "update cases set status = 'open'" } } }
  - name: reprice
    arguments: { cents: { type: integer } }
    preview: { sql: { query: 'select id, cents from prices order by random()' } }
    run: { sql: { query: 'update prices set cents = $1', params: [cents] } }
    undo:
      sql:
        query: update prices set cents = old.cents from unnest($1::int[], $2::int[]) as old (id, cents) where prices.id = old.id
        params: ['preview.rows.map(row, row.id)', 'preview.rows.map(row, row.cents)']
`;

const MODULE = `
import { defineTool, z } from 'toolgate';
const send = (id, method, body) => fetch('URL/tickets/' + id, { method, body: JSON.stringify(body) }).then(() => ({}));
const tool = (name, undoOptions) => defineTool({
  name,
  side_effect: 'write',
  arguments: z.object({ id: z.string(), priority: z.string() }),
  run: ({ id, priority }) => send(id, 'PATCH', { priority }),
  undo: ({ id }, { facts }) => send(id, 'PATCH', { priority: facts.ticket.priority }),
  undoOptions: { reads: ['ticket'], ...undoOptions },
});
export const tools = [tool('set_in_code'), tool('set_narrowly', { unchanged: 'ticket.priority' })];
`;

let stack: Stack, service, shop;
const tickets = new Map();
/** By `METHOD id`: answers in place of the service, or after it with `late`. */
const trouble = new Map();
let [serial, clock] = [0, 0];

function save(id, fields) {
  tickets.set(id, { ...fields, id, updated_at: ++clock });
  return tickets.get(id);
}
const edit = (id, fields) => save(id, { ...tickets.get(id), ...fields });
const newTicket = () =>
  save(`t${++serial}`, { title: 'Printer', priority: 'low', owner: { name: 'ann' } }).id;
const rollBack = (call, force?) => stack.operator.rollback({ call: call.id }, { force });
const planOf = async (target) => (await stack.operator.planRollback(target)).steps;

async function make(tool, args, session?) {
  const call = await (session ?? (await stack.session())).call(tool, args);
  expect(call.status).toBe('succeeded');
  return call;
}

beforeAll(async () => {
  service = await startService({
    tickets({ url, method, body }, response) {
      const id = url.split('/')[2] ?? `t${++serial}`;
      const how = trouble.get(`${method} ${id}`)?.();
      if (how?.early) return void response.writeHead(how.early).end();
      if (method === 'GET' && !tickets.has(id)) return void response.writeHead(404).end();
      if (method === 'DELETE') return { gone: tickets.delete(id) };
      const ticket =
        method === 'GET'
          ? tickets.get(id)
          : method === 'PATCH'
            ? edit(id, body)
            : save(id, { priority: 'low', ...body });
      return how?.late ? void response.writeHead(how.late, { 'retry-after': 1 }).end() : ticket;
    },
  });
  const schema = `later_${process.pid}`;
  shop = new pg.Client(process.env.TEST_DATABASE_URL);
  await shop.connect();
  await shop.query(`create schema ${schema}; set search_path = ${schema};
    create table prices as select id, id * 10 as cents from generate_series(1, 12) id;
    create table cases as select 'open' as status`);
  const env = {
    URL: service.url,
    SHOP: `${process.env.TEST_DATABASE_URL}?options=-c%20search_path%3D${schema}`,
  };
  stack = await startStack(MANIFEST, { env, files: { 'tools.js': MODULE.replace('URL', service.url) } });
});
afterAll(() => Promise.all([stack?.stop(), service?.stop(), shop?.end()]));

describe("a person's later change", () => {
  test.concurrent.each([
    ['set', 'ticket.priority'],
    ['set_by_preview', 'preview.priority'],
    ['set_in_code', 'ticket.priority'],
  ])('stays when %s is rolled back, in the plan too, until that is forced', async (tool, field) => {
    const id = newTicket();
    const call = await make(tool, { id, priority: 'high' });
    edit(id, { priority: 'urgent' });
    const reason = expect.stringMatching(new RegExp(`^.${field}.* changed after the call`));
    expect(await planOf({ call: call.id })).toEqual([{ call: call.id, tool, reason, needs_force: true }]);
    const report = await rollBack(call);
    expect(report).toMatchObject({
      undone: [],
      not_undoable: [call.id],
      needs_force: [call.id],
      reasons: { [call.id]: reason },
    });
    expect([tickets.get(id).priority, (await stack.operator.get(call.id)).status]).toEqual([
      'urgent',
      'succeeded',
    ]);
    expect(JSON.stringify([report, await stack.historyText(report.id)])).not.toContain('urgent');

    expect([(await rollBack(call, true)).undone, tickets.get(id).priority]).toEqual([[call.id], 'low']);
    const { steps } = await stack.operator.request('callHistory', { id: call.id });
    expect(steps.slice(-3).map(({ event, data }) => [event, data.force])).toEqual([
      ['undo_left', undefined],
      ['undo_claimed', true],
      ['rolled_back', undefined],
    ]);
  });

  test.concurrent.each(['set', 'set_narrowly'])(
    'to a field that %s does not restore stops nothing',
    async (tool) => {
      const id = newTicket();
      const call = await make(tool, { id, priority: 'high' });
      edit(id, { title: 'Scanner' });
      expect(await planOf({ call: call.id })).toEqual([{ call: call.id, tool, undo: expect.any(String) }]);
      expect((await rollBack(call)).undone).toEqual([call.id]);
      expect(tickets.get(id)).toMatchObject({ title: 'Scanner', priority: 'low' });
    },
  );

  test.concurrent('is seen where the request cannot be made from the state that the call left', async () => {
    const [changed, retitled] = [newTicket(), newTicket()];
    const calls = [await make('unassign', { id: changed }), await make('unassign', { id: retitled })];
    edit(changed, { priority: 'urgent' });
    edit(retitled, { title: 'Scanner' });
    expect([(await rollBack(calls[0])).undone, (await rollBack(calls[1])).undone]).toEqual([
      [],
      [calls[1].id],
    ]);
    expect([tickets.get(changed).priority, tickets.get(retitled).owner]).toEqual(['urgent', { name: 'ann' }]);
  });

  test.concurrent.each(['remove', 'remove_by_preview'])(
    'can be a record that is back after %s',
    async (tool) => {
      const [gone, back] = [newTicket(), newTicket()];
      const calls = [await make(tool, { id: gone }), await make(tool, { id: back })];
      save(back, { title: 'New' });
      expect([(await rollBack(calls[0])).undone, (await rollBack(calls[1])).undone]).toEqual([
        [calls[0].id],
        [],
      ]);
      expect([tickets.get(gone).title, tickets.get(back).title]).toEqual(['Printer', 'New']);
    },
  );

  test.concurrent('can be a record that is gone, which an undo must not bring back', async () => {
    const id = newTicket();
    const call = await make('set_by_preview', { id, priority: 'high' });
    tickets.delete(id);
    expect([(await rollBack(call)).reasons[call.id], tickets.has(id)]).toEqual([
      '`preview` has gone since the call',
      false,
    ]);
  });

  test.concurrent('is named by no key that may be data', async () => {
    const id = newTicket();
    const call = await make('set_owner', { id, priority: 'high' });
    edit(id, { owner: { bob_smith: true } });
    expect((await rollBack(call)).reasons[call.id]).toMatch(/^.ticket.owner. changed/);
  });

  test.concurrent.each(['create', 'create_misspelt'])('keeps what %s made, by `unchanged`', async (tool) => {
    const [plain, edited] = [await make(tool, { title: 'a' }), await make(tool, { title: 'b' })];
    edit(edited.result.id, { title: 'c' });
    expect([(await rollBack(plain)).undone, (await rollBack(edited)).undone]).toEqual([[plain.id], []]);
    expect([tickets.has(plain.result.id), tickets.has(edited.result.id)]).toEqual([false, true]);
  });

  test.concurrent('in SQL is told from rows that only come in another order', async () => {
    const total = async () => Number((await shop.query('select sum(cents) from prices')).rows[0].sum);
    const first = await make('reprice', { cents: 1 });
    expect([(await rollBack(first)).undone, await total()]).toEqual([[first.id], 780]);
    const second = await make('reprice', { cents: 1 });
    await shop.query('update prices set cents = 5 where id = 3');
    expect([(await rollBack(second)).undone, await total()]).toEqual([[], 16]);
  });

  test.concurrent('is overwritten by an undo that says `overwrite`, which takes no look', async () => {
    const id = newTicket();
    const call = await make('set_regardless', { id, priority: 'high' });
    edit(id, { priority: 'urgent' });
    expect([(await rollBack(call)).undone, tickets.get(id).priority]).toEqual([[call.id], 'low']);
    expect(
      service.requests.filter(({ url, method }) => url.endsWith(`/${id}`) && method === 'GET'),
    ).toHaveLength(1);
  });

  test.concurrent('is overwritten for a call that an earlier release stored', async () => {
    const id = newTicket();
    const call = await make('set', { id, priority: 'high' });
    await stack.sql(`update calls set undo = undo::jsonb - 'watched', undo_after = null where id = $1`, [
      call.id,
    ]);
    edit(id, { priority: 'urgent' });
    expect([(await rollBack(call)).undone, tickets.get(id).priority]).toEqual([[call.id], 'low']);
  });

  test.concurrent('is named by the command line, which exits 1 and can force', async () => {
    const id = newTicket();
    const call = await make('set', { id, priority: 'high' });
    edit(id, { priority: 'urgent' });
    const left = await toolgate(['rollback', call.id], { env: stack.processEnv });
    expect([left.code, left.stdout]).toEqual([
      1,
      expect.stringMatching(/will be left: .ticket.priority. changed[^]*0 undone, 1 left[^]*--force/),
    ]);
    const forced = await toolgate(['rollback', call.id, '--force'], { env: stack.processEnv });
    expect([forced.code, tickets.get(id).priority]).toEqual([0, 'low']);
  });
});

describe('several calls on one record', () => {
  async function three(tools, between = (id, n) => [id, n]) {
    const [id, session] = [newTicket(), await stack.session()];
    const calls = [];
    for (const [n, priority] of ['medium', 'high', 'urgent'].entries()) {
      calls.unshift((await make(tools[n % tools.length], { id, priority }, session)).id);
      between(id, n);
    }
    const plan = (await planOf({ session: session.id })).flatMap(({ call, undo }) => (undo ? call : []));
    const { undone } = await stack.operator.rollback({ session: session.id });
    expect(plan).toEqual(undone);
    return [undone.map((call) => 3 - calls.indexOf(call)), tickets.get(id).priority];
  }

  test.concurrent.each([
    [['set']],
    [['set_in_code']],
    [['set_by_preview']],
    [['set_in_code', 'set', 'set_by_preview']],
  ])('by %j are all undone, though each undo moves `updated_at`', async (tools) =>
    expect(await three(tools)).toEqual([[3, 2, 1], 'low']),
  );

  test.concurrent('are all undone where only `unchanged` reads the record', async () => {
    const [id, session] = [newTicket(), await stack.session()];
    await make('set_to_low', { id, priority: 'low' }, session);
    await make('set_to_low', { id, priority: 'high' }, session);
    expect((await stack.operator.rollback({ session: session.id })).undone).toHaveLength(2);
  });

  test.concurrent('do not take a forced undo for a later change', async () => {
    const id = newTicket();
    const older = await make('set_in_code', { id, priority: 'medium' });
    await rollBack(await make('set_in_code', { id, priority: 'high' }), true);
    expect([(await rollBack(older)).undone, tickets.get(id).priority]).toEqual([[older.id], 'low']);
  });

  test.concurrent('get a note in the plan where a newer undo cannot be foreseen', async () => {
    const [id, session] = [newTicket(), await stack.session()];
    await make('set', { id, priority: 'high' }, session);
    edit(id, { priority: 'mine' });
    await make('set_regardless', { id, priority: 'high' }, session);
    expect((await planOf({ session: session.id }))[1].note).toMatch(/checked again/);
  });

  test.concurrent('are all undone past a change to another field', async () => {
    expect(await three(['set'], (id, n) => edit(id, { title: `${n}` }))).toEqual([[3, 2, 1], 'low']);
  });

  test.concurrent.each(['set', 'set_in_code'])(
    'by %s are undone back to a change between them',
    async (tool) => {
      expect(await three([tool], (id, n) => n === 0 && edit(id, { priority: 'mine' }))).toEqual([
        [3, 2],
        'mine',
      ]);
    },
  );

  test.concurrent('are all left when a person chooses again what an earlier one had set', async () => {
    expect(await three(['set'], (id, n) => n === 2 && edit(id, { priority: 'medium' }))).toEqual([
      [],
      'medium',
    ]);
  });

  test.concurrent('from two sessions can be rolled back one at a time, newest first only', async () => {
    const id = newTicket();
    const calls = [
      await make('set_in_code', { id, priority: 'medium' }),
      await make('set_in_code', { id, priority: 'high' }),
    ];
    const undone = [];
    for (const n of [0, 1, 0]) undone.push((await rollBack(calls[n])).undone.length);
    expect([undone, tickets.get(id).priority]).toEqual([[0, 1, 1], 'low']);
  });
});

describe('a look that was missed is never taken later', () => {
  async function needsForce(call, id) {
    const report = await rollBack(call);
    expect([report.needs_force, report.reasons[call.id]]).toEqual([
      [call.id],
      expect.stringMatching(/could not be read at the time/),
    ]);
    expect([tickets.get(id).priority, (await rollBack(call, true)).undone, tickets.get(id).priority]).toEqual(
      ['high', [call.id], 'low'],
    );
  }

  test.concurrent.each([
    ['set', 503],
    ['set_by_preview', 403],
    ['set_by_preview', 409],
  ])('when what %s reads answers %i just after the effect', async (tool, early) => {
    const id = newTicket();
    trouble.set(`GET ${id}`, () => tickets.get(id).priority === 'high' && { early });
    const call = await make(tool, { id, priority: 'high' });
    trouble.delete(`GET ${id}`);
    await needsForce(call, id);
  });

  test.each(['close', 'close_by_fact'])('when what %s reads no longer finds its row', async (tool) => {
    await shop.query(`update cases set status = 'open'`);
    const call = await make(tool, {});
    await shop.query(`update cases set status = 'escalated'`);
    expect([(await rollBack(call)).needs_force, (await shop.query('table cases')).rows]).toEqual([
      [call.id],
      [{ status: 'escalated' }],
    ]);
  });

  test.concurrent('when what the call made is not found', async () => {
    const call = await make('create_astray', { title: 'a' });
    expect([(await rollBack(call)).needs_force, tickets.has(call.result.id)]).toEqual([[call.id], true]);
  });

  test.concurrent('when the answer came only to a second attempt', async () => {
    const id = newTicket();
    trouble.set(`PATCH ${id}`, () => trouble.delete(`PATCH ${id}`) && { late: 503 });
    await needsForce(await make('set_again', { id, priority: 'high' }), id);
  });

  test.concurrent('when an operator settled the call', async () => {
    const id = newTicket();
    trouble.set(`PATCH ${id}`, () => trouble.delete(`PATCH ${id}`) && { late: 500 });
    const call = await (await stack.session()).call('set', { id, priority: 'high' });
    await stack.operator.settle(call.id, { outcome: 'succeeded' });
    await needsForce(call, id);
  });
});

test.concurrent(
  'an undo is not sent while its record cannot be read, and the plan says that it does not know',
  async () => {
    const id = newTicket();
    const call = await make('set_impatiently', { id, priority: 'high' });
    trouble.set(`GET ${id}`, () => ({ early: 503 }));
    expect((await planOf({ call: call.id }))[0].note).toMatch(/could not be checked/);
    expect([(await rollBack(call)).failed, tickets.get(id).priority]).toEqual([[call.id], 'high']);
    trouble.delete(`GET ${id}`);
    expect((await rollBack(call)).undone).toEqual([call.id]);
  },
);

test.concurrent.each([
  ['goes out again', undefined, 'low', 'done'],
  ['does not go out again over a change', 'mine', 'mine', 'in_doubt'],
])('an idempotent undo whose answer was lost %s', async (_, priority, ends, state) => {
  const id = newTicket();
  const call = await make('set_again', { id, priority: 'high' });
  trouble.set(`PATCH ${id}`, () => {
    if (priority) setImmediate(() => edit(id, { priority }));
    return trouble.delete(`PATCH ${id}`) && { late: 503 };
  });
  await rollBack(call);
  expect([tickets.get(id).priority, (await stack.operator.get(call.id)).undo.state]).toEqual([ends, state]);
});

test.each([
  [{ unchanged: 'args.id' }, /must read a fact/],
  [{ unchanged: 'ticket', overwrite: true }, /keep one/],
  [{ unchanged: 'tiket' }, /tiket/],
  [{ when: 'made.open' }, /only an undo's `unchanged`/],
])('an undo with %j is refused', (keys, message) => {
  const at = { http: { url: 'http://127.0.0.1/t' } };
  const tool = { arguments: { id: { type: 'string' } }, run: at, undo: { ...at, ...keys } };
  expect(() =>
    policyWith(tool, { facts: { ticket: at, made: { http: { url: 'http://127.0.0.1/{result.id}' } } } }),
  ).toThrow(message);
});

// Last, because it changes the manifest.
test('an undo that was mended compares what it now restores', async () => {
  const id = newTicket();
  const call = await make('set_mended', { id, priority: 'high' });
  edit(id, { priority: 'urgent' });
  const file = join(stack.dir, 'toolgate.yaml');
  writeFileSync(file, readFileSync(file, 'utf8').replace('priorty', 'priority'));
  await eventually(() => stack.gate.policies.reload());
  expect([(await rollBack(call)).needs_force, tickets.get(id).priority]).toEqual([[call.id], 'urgent']);
});
