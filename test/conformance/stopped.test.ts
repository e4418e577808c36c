// Promises 1 and 3: nothing leaves after a kill switch or a revocation, and the record says what happened.
import { stoppedFor } from './matrix.js';

/** `unclaimed` is how a call ends that had not been claimed: a revocation cancels it there and then. */
const ending =
  (unclaimed) =>
  async ({ what, point, sent, byClient }, kept, rig) => {
    // The vote may find the call ended already.
    if (point === 'waiting')
      await rig.approver.approve(kept.shown).catch((error) => expect(error.status).toBe(409));
    const { call, arrivals, report } = await kept.outcome();
    // An operator switches a session off in order to roll it back.
    if (what === 'undo')
      return expect([call.status, arrivals, report.undone]).toEqual([
        'rolled_back',
        ['A run', 'A undo'],
        [call.id],
      ]);
    if (sent && what === 'write') return expect([call.status, arrivals]).toEqual(['succeeded', ['A run']]);
    if (sent) return expect(arrivals).toEqual(['A read']);
    const claimed = point !== 'waiting' && (byClient || (what === 'write' && point !== 'checked'));
    const expected = claimed ? [byClient ? 'failed' : 'denied', 'tool_disabled'] : unclaimed;
    expect([call.status, call.error.code, arrivals]).toEqual([...expected, []]);
  };

stoppedFor('a kill switch', {
  check: ending(['denied', 'tool_disabled']),
  async trouble({ stack }, parked) {
    for (const { session } of parked) await stack.operator.disable({ session: session.id });
  },
});

stoppedFor('a revocation', {
  check: ending(['cancelled', 'cancelled']),
  async trouble({ stack }, parked) {
    for (const { session } of parked) await stack.admin.revokeSession(session.id);
  },
});
