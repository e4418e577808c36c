import { setTimeout as sleep } from 'node:timers/promises';
import { Profiles } from './profiles.js';
import { spreadOf } from './statistics.js';
import { memoryOf, watchCpu } from './usage.js';

// The servers go on working for a moment after a workflow closes. That belongs to the case that caused it.
const SETTLE_MS = 100;

/**
 * @typedef {object} Subject
 * @property {string} id
 * @property {string} label
 * @property {object} processes Those whose CPU and memory are its own, by name.
 * @property {boolean} [profiled]
 * @property {Record<string, number>} [requests] What the service must be asked for each call, by kind.
 * @property {() => Promise<void>} [prepare] Runs before each batch, unmeasured.
 * @property {(size: object) => Promise<{samples: number[], elapsed: number, confirm?: Function}>} batch
 *   `confirm()` runs unmeasured, and gives the time that the batch is to be charged.
 */

/** Runs one batch, and checks that the service was asked for exactly what so many calls need. */
export async function checkedBatch(rig, subject, size) {
  const { counts } = await rig.service();
  const before = { ...counts };
  const batch = await subject.batch(size);
  for (const [kind, each] of Object.entries(subject.requests ?? {})) {
    const [found, expected] = [counts[kind] - before[kind], each * batch.samples.length];
    if (found !== expected)
      throw new Error(`${subject.label}: the service saw ${found} requests of kind ${kind}, not ${expected}`);
  }
  return batch;
}

async function measureBatch(rig, { subject, profiles, ...tally }, size) {
  const { pids } = await rig.servers();
  await subject.prepare?.();
  await profiles?.start();
  const cpuSince = await watchCpu(subject.processes, pids);
  const { samples, elapsed, confirm } = await checkedBatch(rig, subject, size);
  await sleep(SETTLE_MS);
  for (const [name, ms] of Object.entries(await cpuSince())) tally.cpu[name] = (tally.cpu[name] ?? 0) + ms;
  await profiles?.stop();
  tally.batches.push({ samples, elapsed: (await confirm?.()) ?? elapsed });
}

function rowOf({ subject, batches, cpu }, { callers }) {
  const samples = batches.flatMap((batch) => batch.samples);
  const seconds = batches.reduce((sum, { elapsed }) => sum + elapsed, 0) / 1000;
  return {
    id: subject.id,
    label: subject.label,
    callers,
    calls: samples.length,
    ...spreadOf(samples),
    // One caller pauses between samples, so its rate would say nothing.
    per_second: callers > 1 ? samples.length / seconds : undefined,
    cpu_ms: Object.fromEntries(Object.entries(cpu).map(([name, ms]) => [name, ms / samples.length])),
    round_medians_ms: batches.map((batch) => spreadOf(batch.samples).median_ms),
  };
}

/**
 * Warms each subject up, and then gives each one batch in every round, so that drift in the machine falls on all alike.
 * `warm` and `size` are `{callers, count, ms}`, before `--scale`.
 */
export async function interleave(rig, group, subjects, { warm, rounds, size }) {
  const scaled = ({ callers, count, ms }) => ({
    callers,
    count: rig.scaled(count, callers),
    ms: rig.scaled(ms),
  });
  for (const subject of subjects) {
    await subject.prepare?.();
    await checkedBatch(rig, subject, scaled(warm));
  }
  const { profile, scale } = rig.options;
  const tallies = subjects.map((subject) => ({
    subject,
    batches: [],
    cpu: {},
    profiles:
      profile && subject.profiled
        ? new Profiles(profile, `${group}.${subject.id}`, subject.processes)
        : undefined,
  }));
  const total = scale < 0.25 ? 2 : rounds;
  for (let round = 0; round < total; round++) {
    rig.say(`${group}: round ${round + 1} of ${total}`);
    // Back and forth, so that no case always follows the same one.
    for (const tally of round % 2 ? tallies.toReversed() : tallies)
      await measureBatch(rig, tally, scaled(size));
  }
  const rows = [];
  const memory = new Map();
  for (const tally of tallies) {
    tally.profiles?.write();
    // Once for cases that share processes, as a second reading of RSS would follow the first one's collection.
    const { processes } = tally.subject;
    if (!memory.has(processes)) memory.set(processes, await memoryOf(processes));
    rows.push({ ...rowOf(tally, size), ...memory.get(processes) });
  }
  return rows;
}
