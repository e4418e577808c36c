// Keeps a write, a read and an undo of every back end at every pause point, lets one kind of trouble come, and lets them go.
import { eventually } from '../support/service.js';
import { BACKENDS } from './backends.js';
import { startRig } from './rig.js';

/** `waiting` is before the vote. The others are named in src/dispatch/door.ts. */
const POINTS = {
  write: ['waiting', 'checked', 'claimed', 'opened', 'answered'],
  read: ['checked', 'claimed', 'opened', 'answered'],
  undo: ['checked', 'claimed', 'opened', 'answered'],
};

export const CASES = Object.entries(BACKENDS).flatMap(([backend, traits]) =>
  Object.entries(POINTS).flatMap(([what, points]) =>
    points
      .filter((point) => !traits.byClient || (what !== 'undo' && point !== 'claimed' && point !== 'answered'))
      .map((point) => ({
        ...traits,
        backend,
        what,
        point,
        ref: `${backend}-${what}-${point}`,
        sent: point === 'answered',
      })),
  ),
);

async function park(rig, { backend, what, point, ref }) {
  const pause = rig.pauseAt(point, what === 'undo' ? 'undo' : 'run', ref);
  const call = await rig.start(backend, what === 'read' ? 'read' : 'write', ref);
  if (point === 'waiting') return { ...call, pause, shown: await call.rested() };
  if (what !== 'read') await call.approve();
  let rollback;
  if (what === 'undo') {
    await eventually(async () => (await call.rested()).status === 'succeeded');
    rollback = await rig.stack.operator.request('rollbackCall', { id: call.id, wait: '0' });
  }
  await pause.reached();
  return { ...call, pause, rollback };
}

/**
 * `trouble(rig, parked)` comes while all are kept. `check(one, outcome, rig)` then judges each, where `outcome` has the call
 * as it came to rest, what reached the sites, and an undo's report.
 */
export function stoppedFor(name, { options, prepare, trouble, check, only = () => true }) {
  const cases = CASES.filter(only);
  const parked = new Map();
  let rig;

  describe(name, () => {
    beforeAll(async () => {
      rig = await startRig(options);
      const prepared = await prepare?.(rig);
      const queue = [...cases];
      // A few at a time, so that each gets to its point well within its time.
      await Promise.all(
        [1, 2, 3, 4].map(async () => {
          for (let one; (one = queue.shift());) parked.set(one.ref, await park(rig, one));
        }),
      );
      await trouble(rig, [...parked.values()], prepared);
      for (const { pause } of parked.values()) pause.release();
    });
    afterAll(() => rig?.stop());

    test.concurrent.each(cases.map((one) => [one.backend, one.what, one.point, one]))(
      '%s %s, at %s',
      async (_, __, ___, one) => {
        const kept = parked.get(one.ref);
        const outcome = async () => {
          let report = kept.rollback;
          while (report && !report.finished)
            report = await rig.stack.operator.request('getRollback', { id: report.id, wait: '30s' });
          if (one.byClient && one.point !== 'waiting') await kept.asked;
          const { status } = await kept.rested();
          // A read can be ended while its worker is still kept, so its workflow has the last word.
          if (status !== 'pending_approval') await rig.stack.temporal.workflow.getHandle(kept.id).result();
          if (one.byClient && status !== 'pending_approval') await kept.asked;
          return { call: await kept.now(), arrivals: await rig.arrivals(one.ref), report };
        };
        await check(one, { ...kept, outcome }, rig);
      },
    );
  });
}
