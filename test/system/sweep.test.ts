import { startSweeping } from '../../src/worker/sweep.js';
import { eventually } from '../support/service.js';
import { startStack } from '../support/stack.js';

const MANIFEST = `{ version: 1, roles: { agent: ['*'] }, tools: [{ name: act, run: { http: { url: 'http://127.0.0.1:1/' } } }] }`;

test('a call whose workflow cannot be started keeps the sweep from no other', async () => {
  const stack = await startStack(MANIFEST, { worker: false });
  const start = async () => (await stack.session()).request('startCall', { tool: 'act', wait: '0' });
  const [broken, sound] = [await start(), await start()];
  await stack.sql(`update calls set due_at = now() - case id when $1 then interval '2 s' else '1 s' end`, [
    broken.id,
  ]);
  const { workflows } = stack.gate;
  const sweep = startSweeping(stack.gate, {
    startCall: (call) =>
      call.id === broken.id ? Promise.reject(new Error('no')) : workflows.startCall(call),
  });
  try {
    expect(await eventually(async () => (await stack.operator.get(sound.id)).fault)).toMatch(
      /nothing has moved/,
    );
    expect(stack.logs.join()).toContain('a part of the sweep failed');
  } finally {
    await sweep.stop();
    await stack.stop();
  }
});

test('calls that wait for an escalation or an account go on when their workflows have vanished', async () => {
  const manifest = `
version: 1
roles: { agent: ['*'] }
apis: { mail: { base_url: 'http://127.0.0.1:1', oauth: { per: principal, issuer: 'http://127.0.0.1:1' } } }
tools:
  - { name: send, run: { http: { api: mail, url: /send } } }
  - name: pay
    requires_approval: true
    approval: { approvers: [finance], timeout: 1h, escalate: { after: 5s, to: [leads] } }
    run: { http: { url: 'http://127.0.0.1:1/' } }`;
  const stack = await startStack(manifest, { settings: { publicUrl: 'http://127.0.0.1:1' } });
  try {
    const session = await stack.session();
    const calls = [await session.call('send'), await session.call('pay')];
    const handles = calls.map(({ id }) => stack.temporal.workflow.getHandle(id));
    for (const handle of handles) await handle.terminate();
    await eventually(async () => {
      stack.gate.store.bus.announce('revival');
      const described = await Promise.all(handles.map((handle) => handle.describe()));
      return described.every(({ status }) => status.name === 'RUNNING');
    });
    await eventually(async () => (await stack.events(calls[1].id)).includes('escalated'));
    expect((await session.get(calls[0].id)).connect).toEqual(calls[0].connect);
  } finally {
    await stack.stop();
  }
});
