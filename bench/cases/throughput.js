import { interleave } from '../measure/rounds.js';
import { read, write } from './calls.js';
import { baselineSubjects, subjectsOf, together } from './subjects.js';

const SUBJECTS = { read: together(read), write: together(write), ...baselineSubjects };

const PLAN = {
  warm: { callers: 32, count: 500, ms: 12_000 },
  rounds: 3,
  size: { callers: 32, count: 1000, ms: 2500 },
};

export const throughput = {
  name: 'throughput',
  cases: Object.keys(SUBJECTS),
  run: async (rig, cases) => interleave(rig, 'throughput', await subjectsOf(rig, SUBJECTS, cases), PLAN),
};
