import { fileURLToPath } from 'node:url';
import { connect } from 'toolgate';
import { leavePointer } from 'toolgate/server';
import { createDatabase, query } from '../common/database.js';
import { withToolgate } from '../common/embedded.js';
import { outcomeOf, scene } from '../common/scene.js';
import { draftReply } from './tools.js';

process.chdir(fileURLToPath(new URL('.', import.meta.url)));

const customer = { principal: { id: 'customer-1' }, role: 'support', agent: 'support-bot' };
let shop;

async function prepare({ databaseUrl }) {
  shop = await createDatabase(databaseUrl, 'shop', 'schema.sql');
  return { SHOP_DATABASE_URL: shop.toolsUrl, CLOSE_TIMEOUT: '2s' };
}

/** Asks the shop's table, not Toolgate. */
async function refunded() {
  const [{ cents }] = await query(shop.ownerUrl, 'select sum(refunded_cents) as cents from orders');
  return `$${cents / 100} refunded in all`;
}

async function tellTheStory({ url, adminToken }) {
  const toolgate = connect(url);
  const admin = toolgate.admin(adminToken);
  const key = await admin.createKey({ name: 'finance-1', kind: 'approver', groups: ['finance'] });
  const finance = toolgate.approver(key.token);
  // Your application opens a session for its signed-in user. The agent gets that session's token and no more.
  const agent = await admin.createSession(customer);

  const order = await agent.call('get_order', { order_id: 'A-100' });
  scene('1. Look up your own order', outcomeOf(order), 'succeeded', JSON.stringify(order.result?.rows[0]));

  const draft = await agent.call(draftReply, { order_id: 'A-100', message: 'We are sorry about the leak.' });
  scene('2. Draft a reply', outcomeOf(draft), 'succeeded', JSON.stringify(draft.result));

  const theft = await agent.call('refund_order', { order_id: 'B-200', cents: 1000 });
  scene("3. Refund somebody else's order", outcomeOf(theft), 'denied (not_authorized)', theft.error?.message);

  const refund = () =>
    agent.call('refund_order', { order_id: 'A-100', cents: 12000 }, { idempotencyKey: 'leak-refund' });
  const asked = await refund();
  scene('4. Refund $120', outcomeOf(asked), 'pending_approval', asked.approval?.reasons[0].message);
  await finance.approve(asked);
  const paid = await agent.wait(asked);
  scene('   Finance approves', `${outcomeOf(paid)}, ${await refunded()}`, 'succeeded, $120 refunded in all');

  const manager = await admin.createSession({ principal: { id: 'manager-1' }, role: 'manager' });
  const close = await manager.wait(await manager.call('close_ticket', { ticket_id: 1 }));
  scene('5. Close a ticket, and nobody answers', outcomeOf(close), 'expired', close.error?.message);

  const again = await refund();
  scene(
    '6. Send the refund again',
    `${again.id === paid.id ? 'the same call' : 'a new call'}, ${await refunded()}`,
    'the same call, $120 refunded in all',
  );

  const { undone } = await toolgate.operator(adminToken).rollback({ session: agent.id });
  scene(
    '7. Roll the session back',
    `${undone.length} undone, ${await refunded()}`,
    '1 undone, $0 refunded in all',
  );
}

async function stayUp(dev) {
  const agent = await dev.client.issuer().createSession(customer);
  const reason = 'The machine leaks, and the customer wants to keep it at a discount.';
  const { id } = await agent.call('refund_order', { order_id: 'A-100', cents: 8000 }, { reason });

  // Lets `toolgate` commands in this folder find the gateway.
  const forget = leavePointer({
    url: dev.url,
    admin_token: dev.adminToken,
    temporal_address: dev.temporalAddress,
    temporal_ui: dev.temporalUi,
    database_url: dev.databaseUrl,
    data_dir: dev.dataDir,
  });
  process.on('exit', forget);

  console.log(`\nGateway      ${dev.url}\nTemporal UI  ${dev.temporalUi}`);
  console.log(`Console      ${dev.signInUrl}`);
  console.log(`
A refund of $80 is waiting for you. To answer it from another terminal:
    cd examples/support
    node ../../dist/cli/main.js approvals
    node ../../dist/cli/main.js approve ${id}

Press Ctrl-C to stop.`);
  process.exitCode = 0; // from here on, Ctrl-C is the normal way out
  await dev.failed;
}

await withToolgate({ prepare }, async (dev) => {
  await tellTheStory(dev);
  if (process.stdout.isTTY) await stayUp(dev);
});
