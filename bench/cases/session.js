import { checkedBatch } from '../measure/rounds.js';
import { read } from './calls.js';
import { contrast, grouped } from './contrast.js';
import { guarded } from './subjects.js';

const EARLIER = 1000;

/** One session that has made 1,000 real reads, against one that is new in each round, in the same process. */
export const session = {
  name: 'session',
  long: true,
  cases: ['read', 'write'],
  async run(rig, cases) {
    const toolgate = await rig.toolgate();
    const count = rig.scaled(EARLIER, 8);
    const old = await toolgate.sessions(1);
    await checkedBatch(rig, await guarded(rig, 'earlier', toolgate, read, { sessions: old }), {
      callers: 8,
      count,
    });

    const fresh = [];
    const prepare = async () => void ([fresh[0]] = await toolgate.sessions(1));
    const sides = {
      none: { toolgate, note: 'new session', sessions: fresh, prepare },
      loaded: { toolgate, note: `${grouped(count)} earlier calls in the session`, sessions: old },
    };
    // The earlier calls have warmed the process, and a long warm-up would only add to their number.
    return contrast(rig, 'session', cases, sides, { callers: 4, count: 60, ms: 1500 });
  },
};
