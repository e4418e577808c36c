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
