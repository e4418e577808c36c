// Promises 4 and 9: after a SIGKILL nothing happens twice, no waiting call is lost, and no status is a guess.
import { once } from 'node:events';
import { stoppedFor } from './matrix.js';

stoppedFor('a crash', {
  // Long enough for the first that is kept at `opened` to be there still when the last has come.
  options: { worker: false, timeout: '40s' },
  prepare: (rig) => rig.spawn(),
  async trouble(rig, _, child) {
    child.kill('SIGKILL');
    await once(child, 'exit');
    await rig.spawn();
  },
  async check({ backend, what, point, sent, settles, byClient, ref }, kept, rig) {
    if (point === 'waiting') await rig.approver.approve(kept.shown);
    const { call, arrivals } = await kept.outcome();
    if (byClient) {
      expect(arrivals).toEqual([]);
      await rig.propose(kept.session, [`${backend}_${what}`, ref]);
      return expect(await rig.arrivals(ref)).toEqual([what === 'read' ? 'A read' : 'A run']);
    }
    if (what === 'read')
      return expect([call.status, arrivals]).toEqual(['succeeded', sent ? ['A read', 'A read'] : ['A read']]);
    const known = settles || point === 'waiting' || point === 'checked';
    const happened = known || sent;
    if (what === 'write')
      return expect([call.status, arrivals]).toEqual([
        known ? 'succeeded' : 'in_doubt',
        happened ? ['A run'] : [],
      ]);
    expect([call.undo.state, arrivals]).toEqual([
      known ? 'done' : 'in_doubt',
      happened ? ['A run', 'A undo'] : ['A run'],
    ]);
  },
});
