// The promises that need no trouble to show, for every back end.
import { eventually } from '../support/service.js';
import { BACKENDS } from './backends.js';
import { SECRET, startRig } from './rig.js';

let rig;
beforeAll(async () => (rig = await startRig()));
afterAll(() => rig?.stop());

describe.each(Object.entries(BACKENDS))('%s', (backend, { byClient }) => {
  const ran = byClient ? 'released' : 'succeeded';
  async function ended(role, ref, meanwhile?) {
    const call = await rig.start(backend, role, ref);
    await meanwhile?.(call);
    await eventually(async () => (await call.rested()).status !== 'pending_approval');
    const reply = await call.asked;
    return { ...call, reply, view: await call.now() };
  }

  test.concurrent.each([
    ['is down', 503],
    ['lacks its field', {}],
    ['says no', { ok: false }],
  ])('1, 2: nothing runs when a fact %s', async (how, record) => {
    const ref = `${backend}-${how.replaceAll(' ', '-')}`;
    rig.records.set(ref, record);
    expect([(await ended('guarded', ref)).view.status, await rig.arrivals(ref)]).toEqual(['denied', []]);
  });

  test.concurrent('3: a rejected call does not run, and an edited one runs as edited', async () => {
    const [no, asked, edited] = ['no', 'asked', 'edited'].map((word) => `${backend}-${word}`);
    const rejected = await ended('write', no, async (call) => rig.approver.reject(await call.rested()));
    const changed = await ended('write', asked, async (call) =>
      rig.approver.approve(await call.rested(), { args: { ref: edited } }),
    );
    expect([rejected.view.status, changed.view.status]).toEqual(['rejected', ran]);
    expect(await Promise.all([no, asked, edited].map(rig.arrivals))).toEqual([[], [], ['A run']]);
  });

  test.concurrent(
    '4, 5, 7, 8: it is on record before it leaves, happens once, and leaves no credential in history',
    async () => {
      const ref = `${backend}-once`;
      const pause = rig.pauseAt('opened', 'run', ref);
      const { id, session, view } = await ended('write', ref, async (call) => {
        await call.approve();
        await pause.reached();
        const [{ undo }, events] = [await call.now(), await rig.stack.events(call.id)];
        expect([undo?.state, events, await rig.arrivals(ref)]).toEqual([
          byClient ? undefined : 'recorded',
          ['approval_requested', 'approved', ...(byClient ? ['released'] : ['checked_again', 'claimed'])],
          [],
        ]);
        pause.release();
      });
      const reports = await Promise.all(
        [1, 2].map(() => rig.stack.operator.rollback({ session: session.id })),
      );
      expect([view.status, await rig.arrivals(ref)]).toEqual([
        ran,
        byClient ? ['A run'] : ['A run', 'A undo'],
      ]);
      const history = (
        await Promise.all([id, ...reports.map((report) => report.id)].map(rig.stack.historyText))
      ).join();
      expect(history).toContain(id);
      for (const credential of [session.token, rig.stack.settings.adminToken, SECRET])
        expect(history).not.toContain(credential);
    },
  );

  test.concurrent('6: its result labels the session, and is stored with no secret in it', async () => {
    const { id, session, reply } = await ended('read', `${backend}.${SECRET}`);
    if (byClient) await reply.talk.report('call_0', `it says ${SECRET}`).say('[]').next();
    const [{ result }] = await rig.stack.sql('select result::text from calls where id = $1', [id]);
    expect([result.includes('[secret]'), result.includes(SECRET)]).toEqual([true, false]);
    expect(await rig.stack.sql('select label from labels where root_id = $1', [session.id])).toEqual([
      { label: 'untrusted' },
    ]);
  });

  if (!byClient)
    test.concurrent('10: its undo leaves a later change alone, unless it is forced', async () => {
      const ref = `${backend}-changed`;
      const { id } = await ended('guarded', ref);
      rig.records.set(ref, { ok: true, state: 'changed' });
      const { needs_force: left } = await rig.stack.operator.rollback({ call: id });
      expect([left, await rig.arrivals(ref)]).toEqual([[id], ['A run']]);
      await rig.stack.operator.rollback({ call: id }, { force: true });
      expect(await rig.arrivals(ref)).toEqual(['A run', 'A undo']);
    });
});
