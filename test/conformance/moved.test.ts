// Promises 3 and 5: a call runs where it was approved to run, and its undo goes where the effect was.
import { stoppedFor } from './matrix.js';

stoppedFor('a moved target', {
  trouble: (rig) => rig.move(),
  async check({ what, point, sent, byClient, losesItsSite, siteIsInDefinition, ref }, kept, rig) {
    if (point === 'waiting') await rig.approver.approve(kept.shown);
    const { call, arrivals, report } = await kept.outcome();
    if (what === 'undo' && losesItsSite && !sent)
      return expect([report.reasons[call.id], arrivals]).toEqual([
        expect.stringMatching(/target has moved/),
        ['A run'],
      ]);
    if (what === 'undo') return expect([call.status, arrivals]).toEqual(['rolled_back', ['A run', 'A undo']]);
    if (byClient && point !== 'waiting')
      return expect([call.status, call.error.code, arrivals]).toEqual(['failed', 'not_executed', []]);
    // Nobody approved a read, so it is judged again and goes to the new site.
    if (what === 'read')
      return expect([call.status, arrivals]).toEqual(['succeeded', [sent ? 'A read' : 'B read']]);
    if (sent) {
      await rig.stack.operator.rollback({ call: call.id });
      return expect(await rig.arrivals(ref)).toEqual(losesItsSite ? ['A run'] : ['A run', 'A undo']);
    }

    expect([call, arrivals]).toMatchObject([
      {
        status: 'pending_approval',
        approval: {
          votes: [],
          asked_again: expect.stringMatching(siteIsInDefinition ? /definition/ : /system/),
        },
      },
      [],
    ]);
    if (point === 'waiting')
      await expect(rig.approver.approve(kept.shown)).rejects.toMatchObject({ code: 'stale_digest' });
    expect((await rig.approver.approve(call)).status).toBe(byClient ? 'released' : 'succeeded');
    if (!byClient) expect(await rig.arrivals(ref)).toEqual(['B run']);
  },
});
