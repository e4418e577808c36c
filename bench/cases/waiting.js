import { setTimeout as sleep } from 'node:timers/promises';
import { forEachAtOnce, runCallers } from '../measure/callers.js';
import { memoryOf, watchCpu } from '../measure/usage.js';
import { deploy } from '../rig/deployment.js';
import { askApproval, expectThat } from './calls.js';
import { contrast, grouped } from './contrast.js';

const [FEW, MANY] = [1000, 10_000];
const CALLERS = 32;
// Half of what a session may have waiting.
const PER_SESSION = 50;
// Whole periods of the worker's chores, which come round every 10 and 15 seconds.
const IDLE_MS = 30_000;
const QUIET_MS = 5000;

async function expectWaiting(rig, { schema }, count) {
  const { database } = await rig.servers();
  const { rowCount } = await database.query(`select from ${schema}.calls where state = 'pending_approval'`);
  expectThat(rowCount === count, `${count} calls to be waiting`, rowCount);
}

async function addWaiting(rig, toolgate, count) {
  const { workflows } = await rig.servers();
  const sessions = await toolgate.sessions(Math.ceil(count / PER_SESSION));
  const ask = async (index) => (await askApproval(toolgate, sessions[index % sessions.length])).id;
  const { samples: ids } = await runCallers({ callers: CALLERS, count }, ask);
  await forEachAtOnce(ids.slice(-4 * CALLERS), 4, (id) => workflows.parked(id));
}

/** What a deployment holds and does while nobody calls it. */
async function atRest(rig, id, { processes }, count) {
  const ms = rig.scaled(IDLE_MS, IDLE_MS / 2);
  const cpuSince = await watchCpu(processes, (await rig.servers()).pids);
  const statements = await processes.toolgate.ask('statements', ms);
  const cpu = Object.entries(await cpuSince()).map(([name, used]) => [name, (used * 1000) / ms]);
  return {
    id,
    label: `idle, ${grouped(count)} approvals waiting`,
    idle_statements_per_second: (statements * 1000) / ms,
    idle_cpu_ms_per_second: Object.fromEntries(cpu),
    ...(await memoryOf(processes)),
  };
}

export const waiting = {
  name: 'waiting',
  long: true,
  cases: ['read', 'write', 'idle'],
  async run(rig, cases) {
    const rows = [];
    const toolgate = await deploy(rig, 'waiting');
    let count = 0;
    for (const [id, total] of Object.entries({ few: rig.scaled(FEW), many: rig.scaled(MANY) })) {
      rig.say(`waiting: asking for approvals, up to ${grouped(total)}`);
      await addWaiting(rig, toolgate, total - count);
      await expectWaiting(rig, toolgate, (count = total));
      await sleep(rig.scaled(QUIET_MS));
      if (cases.includes('idle')) rows.push(await atRest(rig, id, toolgate, count));
    }
    if (cases.some((name) => name !== 'idle')) {
      const sides = {
        none: { toolgate: await rig.toolgate(), note: 'none waiting' },
        loaded: { toolgate, note: `${grouped(count)} waiting` },
      };
      rows.push(...(await contrast(rig, 'waiting', cases, sides)));
    }
    await expectWaiting(rig, toolgate, count);
    await toolgate.stop();
    return rows;
  },
};
