import { checkedBatch } from '../measure/rounds.js';
import { spreadOf } from '../measure/statistics.js';
import { memoryOf } from '../measure/usage.js';
import { deploy } from '../rig/deployment.js';
import { denial, read, write } from './calls.js';
import { grouped } from './contrast.js';
import { guarded } from './subjects.js';

const [EARLY, LATE] = [2000, 20_000];
const CALLERS = 32;
const MIX = [read, read, read, write, read, read, denial, read, read, write];

/** A new process, so that its first reading is after exactly so many calls. */
export const soak = {
  name: 'soak',
  long: true,
  cases: ['memory'],
  async run(rig) {
    const toolgate = await deploy(rig, 'soak');
    let turn = 0;
    const mixed = { label: 'mixed calls', make: (...call) => MIX[turn++ % MIX.length].make(...call) };
    const subject = await guarded(rig, 'mixed', toolgate, mixed);
    const rows = [];
    for (const [id, total] of Object.entries({ early: rig.scaled(EARLY), late: rig.scaled(LATE) })) {
      rig.say(`soak: making calls, up to ${grouped(total)}`);
      const { samples, elapsed } = await checkedBatch(rig, subject, {
        callers: CALLERS,
        count: total - turn,
      });
      rows.push({
        id,
        label: `after ${grouped(total)} mixed calls`,
        callers: CALLERS,
        calls: samples.length,
        ...spreadOf(samples),
        per_second: (samples.length * 1000) / elapsed,
        ...(await memoryOf(toolgate.processes)),
      });
    }
    await toolgate.stop();
    return rows;
  },
};
