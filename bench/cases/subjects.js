import { forEachAtOnce, runCallers } from '../measure/callers.js';
import { BASELINES } from '../rig/baseline.js';

const PRINCIPALS = 64;

/** One kind of call to one deployment, spread over `sessions`. See `Subject` in measure/rounds.js. */
export async function guarded(rig, id, toolgate, kind, { label = kind.label, sessions } = {}) {
  const { workflows } = await rig.servers();
  const context = { workflows, service: await rig.service() };
  sessions ??= await toolgate.sessions(rig.scaled(PRINCIPALS, 32));
  let turn = 0;

  async function batch(size) {
    const ids = [];
    const start = performance.now();
    const { samples } = await runCallers(size, async () => {
      const { id, ms } = await kind.make(toolgate, sessions[turn++ % sessions.length], context);
      ids.push(id);
      // A baseline's call returns when its workflow has closed, so its next one starts on a quiet server. So does this.
      if (size.callers === 1) await workflows.closed(id);
      return ms;
    });
    // Watching every workflow would load the server. The last few are watched, and all are looked up afterwards.
    if (size.callers > 1) await forEachAtOnce(ids.slice(-size.callers), 4, (id) => workflows.closed(id));
    const elapsed = performance.now() - start;
    const confirm = async () => {
      await kind.inspect?.(toolgate, ids.at(-1));
      return size.callers > 1 ? Math.max(elapsed, await workflows.span(ids)) : elapsed;
    };
    return { samples, elapsed, confirm };
  }
  return { id, label, processes: toolgate.processes, profiled: true, requests: kind.requests, batch };
}

export async function baseline(rig, id) {
  const child = await rig.baseline(id);
  return {
    id,
    label: BASELINES[id].label,
    processes: { baseline: child },
    requests: { effect: 1 },
    batch: (size) => child.ask('batch', size),
  };
}

export const baselineSubjects = Object.fromEntries(Object.keys(BASELINES).map((id) => [id, baseline]));

/** Makes the chosen subjects from a table of `(rig, id) => Subject`. */
export async function subjectsOf(rig, table, ids) {
  const subjects = [];
  for (const id of ids) subjects.push(await table[id](rig, id));
  return subjects;
}

export const together = (kind) => async (rig, id) => guarded(rig, id, await rig.toolgate(), kind);

export const apart = (kind) => async (rig, id) =>
  guarded(rig, id, await rig.split(), kind, { label: `${kind.label}, gateway and worker apart` });
