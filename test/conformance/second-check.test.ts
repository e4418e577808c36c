// What holds for a new call also holds for one that is put to people again, or is handed over beside a slow one.
import { eventually } from '../support/service.js';
import { startRig } from './rig.js';

let rig;
beforeAll(async () => (rig = await startRig()));
afterAll(() => rig?.stop());

test('a switch that comes while one call of a reply is being judged keeps the other from the client', async () => {
  let answer;
  rig.records.set('slow', new Promise((resolve) => (answer = resolve)));
  const session = await rig.stack.session();
  const reply = rig.propose(session, ['client_read', 'quick'], ['client_guarded', 'slow']);
  await eventually(
    async () =>
      (await rig.stack.sql(`select from calls where session_id = $1 and state = 'released'`, [session.id]))
        .length,
  );
  await rig.stack.operator.disable({ tool: 'client_read' });
  answer({ ok: true });
  expect((await reply).calls.map(({ name }) => name)).toEqual(['client_guarded']);
});

test('asking again keeps to the cap on pending approvals, and to an earlier rejection', async () => {
  const kept = [];
  for (const ref of ['capped', 'refused']) {
    const pause = rig.pauseAt('checked', 'run', ref);
    const call = await rig.start('http', 'write', ref);
    await call.approve();
    await pause.reached();
    kept.push({ ...call, pause });
  }
  const [capped, refused] = kept;
  for (const ref of ['one', 'two']) await capped.session.call('http_write', { ref });
  await rig.approver.reject(
    await refused.session.call('http_write', { ref: 'refused' }, { idempotencyKey: 'twin' }),
  );
  await rig.move();
  for (const { pause } of kept) pause.release();
  expect([await capped.rested(), await refused.rested()]).toMatchObject([
    { status: 'denied', error: { message: expect.stringContaining('2 pending approvals') } },
    { status: 'rejected' },
  ]);
  expect(await Promise.all(['capped', 'refused'].map(rig.arrivals))).toEqual([[], []]);
});
