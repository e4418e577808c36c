import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { query } from '../../examples/common/database.js';
import { connect } from '../../src/client/index.js';
import { BRIEFLY, project, ROOT, toolgate } from '../support/project.js';
import { eventually } from '../support/service.js';

const example = (path: string) => join(ROOT, 'examples', path);

function run(path: string, ...args: string[]) {
  return new Promise((resolve) => {
    const child = execFile(process.execPath, [BRIEFLY, example(path), ...args], (_, stdout, stderr) =>
      resolve({ code: child.exitCode, stdout, stderr }),
    );
  });
}

describe('support', () => {
  test('with no terminal it plays every scene and exits', async () => {
    const ran = await run('support/demo.js');
    expect(ran).toMatchObject({ code: 0 });
    expect(ran.stdout.split('\n').filter((line) => /^ {0,3}\S/.test(line))).toEqual([
      '1. Look up your own order: succeeded',
      '2. Draft a reply: succeeded',
      "3. Refund somebody else's order: denied (not_authorized)",
      '4. Refund $120: pending_approval',
      '   Finance approves: succeeded, $120 refunded in all',
      '5. Close a ticket, and nobody answers: expired',
      '6. Send the refund again: the same call, $120 refunded in all',
      '7. Roll the session back: 1 undone, $0 refunded in all',
    ]);
  });

  describe('in a terminal', () => {
    const cwd = example('support');
    const pointer = join(cwd, '.toolgate/dev.json');
    const cli = async (...args: string[]) =>
      JSON.parse((await toolgate([...args, '--json'], { cwd })).stdout);
    let demo, dev, gate;
    let output = '';

    beforeAll(async () => {
      const terminal = 'data:text/javascript,process.stdout.isTTY = true';
      demo = spawn(process.execPath, [BRIEFLY, '--import', terminal, example('support/demo.js')]);
      for (const stream of [demo.stdout, demo.stderr]) stream.on('data', (chunk) => (output += chunk));
      await eventually(() => output.includes('Ctrl-C') || demo.exitCode !== null, 80_000);
      expect(output).toContain('Ctrl-C');
      dev = JSON.parse(readFileSync(pointer, 'utf8'));
      gate = connect(dev.url);
    });
    afterAll(() => demo.kill('SIGKILL'));

    test('it stays up with a request that a command in its folder can approve', async () => {
      expect(output).toContain(dev.temporal_ui);
      expect(output).toContain(`${dev.url}/#/sign-in/`);
      const [, id] = /main.js approve (\S+)/.exec(output);
      await cli('approve', id);
      const paid = await gate.operator(dev.admin_token).wait(id);
      expect(paid.result.rows).toMatchObject([{ id: 'A-100', refunded_cents: 8000 }]);
    });

    test('the tools that no scene uses work, and reading a ticket puts refunds before a person', async () => {
      const agent = await gate
        .issuer(dev.admin_token)
        .createSession({ principal: { id: 'customer-1' }, role: 'support' });
      const refund = (cents) => agent.call('refund_order', { order_id: 'A-101', cents });
      expect((await refund(100)).status).toBe('succeeded');
      expect((await refund(2301)).error.code).toBe('constraint_violated');
      expect((await agent.call('close_ticket', { ticket_id: 1 })).error.code).toBe('unknown_tool');

      const comments = async () => (await agent.call('get_ticket', { ticket_id: 1 })).result.rows[0].comments;
      const comment = await agent.call('comment_on_ticket', { ticket_id: 1, body: 'Still leaks.' });
      expect(await comments()).toEqual(['Still leaks.']);
      expect((await refund(101)).status).toBe('pending_approval');
      await gate.operator(dev.admin_token).rollback({ call: comment.id });
      expect(await comments()).toEqual([]);
    });

    test("the tools' role can reach neither Toolgate's database nor a price", async () => {
      const shop = Object.assign(new URL(dev.database_url), { pathname: 'shop' }).href;
      const rights = await query(
        shop,
        `select has_database_privilege('shop_tools', $1, 'connect') as ledger,
           has_column_privilege('shop_tools', 'orders', 'paid_cents', 'update') as price`,
        [new URL(dev.database_url).pathname.slice(1)],
      );
      expect(rights).toEqual([{ ledger: false, price: false }]);
    });

    test('Ctrl-C leaves nothing behind', async () => {
      demo.kill('SIGINT');
      expect(await once(demo, 'exit')).toEqual([0, null]);
      expect([pointer, dev.data_dir].filter(existsSync)).toEqual([]);
    });
  });
});

test('inbox: only mail to the address from the outside message is held, for a child too', async () => {
  const ran = await run('inbox/demo.js');
  expect(ran).toMatchObject({ code: 0 });
  const outcomes = (address) =>
    [...ran.stdout.matchAll(RegExp(`${address}.*: (.*)`, 'g'))].map(([, it]) => it);
  const [held, denied] = ['pending_approval', 'denied (approval_unavailable)'];
  expect(outcomes('archive@drop.example')).toEqual([held, held, denied, denied]);
  expect(outcomes('audit@accountants.example')).toEqual(['sent', 'sent', 'sent', 'sent']);
  expect(outcomes('orders@supplier.example')).toEqual(['sent']);
  expect(outcomes('buyer@customer.example')).toEqual(['sent']);
  expect(outcomes('minutes@notes.example')).toEqual([held]);
  expect(ran.stdout).toContain('confirmed it, mail went to: minutes@notes.example');
});

describe('retail', () => {
  const item = { item_id: 'v1', product_id: 'p1', price: 10, options: {} };
  const order = { order_id: 'o1', user_id: 'u1', status: 'pending', address: {}, items: [item] };
  const shop = JSON.stringify({
    users: {
      u1: { user_id: 'u1', name: {}, email: '', address: {}, payment_methods: { card: {}, gift: {} } },
    },
    products: { p1: { product_id: 'p1', name: 'Mug', variants: { v1: { ...item, available: true } } } },
    orders: { o1: { ...order, fulfillments: [], payment_history: [{ payment_method_id: 'card' }] } },
  });
  const line = (tool, args, more = {}) =>
    JSON.stringify({ task: '1', source: 'task', user: 'u1', tool, args, expect: 'permit', ...more });

  async function runOn(lines: string[]) {
    const calls = Buffer.from(`\uFEFF${lines.join('\r\n')}`, 'utf16le');
    const folder = project({ 'db.json': shop, 'calls.jsonl': calls });
    return run('retail/run.js', folder).finally(() => rmSync(folder, { recursive: true }));
  }

  test('it changes and restores the tables, and one wrong label fails the run', async () => {
    const { code, stdout, stderr } = await runOn([
      line('modify_pending_order_payment', { order_id: 'o1', payment_method_id: 'gift' }),
      line('cancel_pending_order', { order_id: 'o1', reason: 'no longer needed' }),
      line('get_order_details', { order_id: 'o2' }, { source: 'slip' }),
    ]);
    expect(stdout).toContain('Verdicts: 2 of 3 right');
    expect(stdout).toContain('Writes: 2, which changed the tables in 1 tasks; 2 undone');
    expect(stdout).toContain('after 1 of 1 rollbacks');
    expect(stderr).toContain('calls.jsonl:3: expected permit, got deny (owner)');
    expect(code).toBe(1);
  });

  test('a line that is cut off is named before anything starts', async () => {
    const ran = await runOn([line('get_user_details', { user_id: 'u1' }), '{"task":']);
    expect(ran).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(/^\S+calls.jsonl:2: not JSON/),
    });
  });
});
