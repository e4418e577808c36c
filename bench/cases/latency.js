import { interleave } from '../measure/rounds.js';
import { approval, denial, read, write } from './calls.js';
import { mcp2025, mcp2026 } from './mcp.js';
import { apart, baselineSubjects, subjectsOf, together } from './subjects.js';

const SUBJECTS = {
  read: together(read),
  'mcp-2025': together(mcp2025),
  'mcp-2026': together(mcp2026),
  denial: together(denial),
  write: together(write),
  approval: together(approval),
  'split-read': apart(read),
  'split-write': apart(write),
  ...baselineSubjects,
};

/** The warm-up has several callers, because it takes some hundreds of calls for V8 to optimize a path. */
export const ONE_AT_A_TIME = {
  warm: { callers: 8, count: 300, ms: 6000 },
  rounds: 6,
  size: { callers: 1, count: 25, ms: 1400 },
};

export const latency = {
  name: 'latency',
  cases: Object.keys(SUBJECTS),
  run: async (rig, cases) =>
    interleave(rig, 'latency', await subjectsOf(rig, SUBJECTS, cases), ONE_AT_A_TIME),
};
