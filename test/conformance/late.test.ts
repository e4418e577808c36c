// Promises 4 and 9: an attempt whose time is up sends nothing, is never in doubt, and its call still ends.
import { setTimeout as sleep } from 'node:timers/promises';
import { stoppedFor } from './matrix.js';

const TIMEOUT_MS = 6000;

stoppedFor('a deadline', {
  options: { timeout: `${TIMEOUT_MS}ms` },
  // A client's time counts from its verdict, and is read just after `checked`.
  only: ({ point, byClient }) => point !== 'waiting' && (!byClient || point === 'checked'),
  async trouble(_, parked) {
    for (const { pause } of parked) if (pause.call.mode === 'client') pause.call.finishedAt.setTime(0);
    await sleep(TIMEOUT_MS + 500);
  },
  async check({ what, point, byClient, ref }, kept, rig) {
    const { call, arrivals, report } = await kept.outcome();
    const lapsed = point === 'claimed' || point === 'opened';
    if (byClient)
      return expect([call.status, call.error.message, arrivals]).toEqual([
        'failed',
        expect.stringMatching(/too long/),
        [],
      ]);
    if (what === 'read')
      return expect([call.status, call.error?.code, arrivals]).toEqual(
        lapsed ? ['failed', 'timeout', []] : ['succeeded', undefined, ['A read']],
      );
    if (what === 'write') {
      // It was approved, so it gets another attempt. Had the first been sent late, there would be two effects.
      const claims = (await rig.stack.events(call.id)).filter((event) => event === 'claimed');
      return expect([call.status, arrivals, claims.length]).toEqual(['succeeded', ['A run'], lapsed ? 2 : 1]);
    }
    if (lapsed) {
      expect([report.failed, call.undo.state, arrivals]).toEqual([[call.id], 'failed', ['A run']]);
      await rig.stack.operator.rollback({ call: call.id });
    }
    expect([(await kept.now()).status, await rig.arrivals(ref)]).toEqual([
      'rolled_back',
      ['A run', 'A undo'],
    ]);
  },
});
