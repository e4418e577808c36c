import { readdirSync, readFileSync } from 'node:fs';

// Linux counts a process's time in hundredths of a second, whatever the kernel's own tick.
const TICK_MS = 10;
const MIB = 1024 * 1024;

function statOf(pid) {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const fields = stat
      .slice(stat.lastIndexOf(')') + 2)
      .split(' ')
      .map(Number);
    // Its own time, and that of the children it has reaped.
    return { parent: fields[1], ms: (fields[11] + fields[12] + fields[13] + fields[14]) * TICK_MS };
  } catch {
    return undefined;
  }
}

/** Milliseconds of CPU used by a process and its children. Undefined where there is no /proc or no such process. */
function familyCpu(pid) {
  const own = pid && statOf(pid);
  if (!own) return undefined;
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map(statOf)
    .reduce((sum, stat) => sum + (stat?.parent === pid ? stat.ms : 0), own.ms);
}

function driverCpu() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Starts counting CPU. The function returned gives the milliseconds that each process has used since. */
export async function watchCpu(processes, pids) {
  const read = async () => {
    const used = {};
    for (const [name, child] of Object.entries(processes)) used[name] = await child.ask('cpu');
    return { ...used, temporal: familyCpu(pids.temporal), postgres: familyCpu(pids.postgres) };
  };
  // The driver is read last and then first, so that reading the others is not counted.
  const before = { ...(await read()), driver: driverCpu() };
  return async () => {
    const after = { driver: driverCpu(), ...(await read()) };
    const known = Object.keys(before).filter((name) => before[name] !== undefined);
    return Object.fromEntries(known.map((name) => [name, after[name] - before[name]]));
  };
}

/** Resident memory as it stands, and the heaps of all threads after a collection, summed over the processes. */
export async function memoryOf(processes) {
  const memory = {};
  for (const child of Object.values(processes)) {
    const { rss, heap } = await child.ask('memory');
    memory.rss_mib = (memory.rss_mib ?? 0) + rss / MIB;
    memory.heap_mib = (memory.heap_mib ?? 0) + heap / MIB;
  }
  return memory;
}
