import { interleave } from '../measure/rounds.js';
import { read, write } from './calls.js';
import { ONE_AT_A_TIME } from './latency.js';
import { guarded } from './subjects.js';

const KINDS = { read, write };

export const grouped = (count) => count.toLocaleString('en-US');

/**
 * Times a read and a write, where `cases` names them, under a load and with none, in turn. Each side is
 * `{toolgate, note}` and may bring `sessions` and `prepare`. The rows are `read-none`, `read-loaded` and so on.
 */
export async function contrast(rig, group, cases, sides, warm = ONE_AT_A_TIME.warm) {
  const subjects = [];
  for (const name of cases.filter((name) => name in KINDS)) {
    for (const [side, { toolgate, note, sessions, prepare }] of Object.entries(sides)) {
      const label = `${KINDS[name].label}, ${note}`;
      const subject = await guarded(rig, `${name}-${side}`, toolgate, KINDS[name], { label, sessions });
      subjects.push({ ...subject, prepare });
    }
  }
  return subjects.length > 0 ? interleave(rig, group, subjects, { ...ONE_AT_A_TIME, warm }) : [];
}
