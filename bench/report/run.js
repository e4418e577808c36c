import { availableParallelism, cpus, loadavg, totalmem } from 'node:os';

/** What a reader needs in order to repeat a run, or to doubt it. */
export function describeRun(args, { scale, profile }) {
  return {
    command: ['npm run bench', ...(args.length > 0 ? ['--', ...args] : [])].join(' '),
    started_at: new Date().toISOString(),
    machine: `${availableParallelism()} cores (${cpus()[0]?.model.trim()}), ${Math.round(totalmem() / 2 ** 30)} GiB, ${process.platform}`,
    node: process.versions.node,
    load_before: loadavg()[0],
    scale,
    profiled: Boolean(profile),
  };
}
