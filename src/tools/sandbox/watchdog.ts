import { readdirSync, readFileSync } from 'node:fs';
import type { SandboxSettings } from '../../policy/manifest/sandbox.js';
import type { Cap } from './job.js';

/** Linux reports processor time in hundredths of a second on every architecture that we support. */
const MS_PER_TICK = 10;

/** Empty for a process that has just ended. */
function procFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return '';
  }
}

function childrenOf(pid: number): number[] {
  try {
    const lists = readdirSync(`/proc/${pid}/task`).map((thread) => procFile(pid, `task/${thread}/children`));
    return lists.join(' ').split(' ').filter(Boolean).map(Number);
  } catch {
    return [];
  }
}

/** A process and its descendants, one list to a generation. Only the process itself where there is no /proc. */
export function treeOf(pid: number): number[][] {
  const generations: number[][] = [];
  for (let next = [pid]; next.length > 0; next = next.flatMap(childrenOf)) generations.push(next);
  return generations;
}

const field = (text: string, name: string): number =>
  Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(text)?.[1] ?? 0);
const sum = (numbers: number[]): number => numbers.reduce((total, number) => total + number, 0);

/** Its own time, and that of the children it has waited for. */
function processorTime(pid: number): number {
  const stat = procFile(pid, 'stat');
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return sum(fields.slice(11, 15).map(Number)) * MS_PER_TICK;
}

const resident = (status: string): number =>
  sum(['RssAnon', 'RssShmem', 'VmSwap'].map((name) => field(status, name))) * 1024;

/** Counts a page that forked processes share once. Slow, so asked only when the quick figure is too high. */
function proportional(pid: number): number {
  const rollup = procFile(pid, 'smaps_rollup');
  if (!rollup.includes('Pss_Anon')) return resident(procFile(pid, 'status'));
  return sum(['Pss_Anon', 'Pss_Shmem', 'SwapPss'].map((name) => field(rollup, name))) * 1024;
}

/**
 * The cap that the tree under `pid` has passed, if any. The kernel's limits on memory and processor time are
 * for each process and do not say which was reached; this adds the processes up and names the cap.
 */
export function capPassed(pid: number, depth: number, settings: SandboxSettings): Cap | undefined {
  const tree = treeOf(pid);
  // Process 1 of the sandbox adopts orphans, which are then as shallow as the bridge. It is the eldest.
  const own = new Set(tree.slice(0, depth).map(([eldest]) => eldest));
  const programs = tree.flat().filter((member) => !own.has(member));
  const statuses = programs.map((member) => procFile(member, 'status'));

  if (sum(statuses.map((status) => field(status, 'Threads'))) > settings.processes) return 'processes';
  if (sum(statuses.map(resident)) > settings.memory && sum(programs.map(proportional)) > settings.memory) {
    return 'memory';
  }
  // Parents are read before children, so one that is waited for in between is missed once, not counted twice.
  return sum(tree.flat().map(processorTime)) > settings.cpu ? 'cpu' : undefined;
}
