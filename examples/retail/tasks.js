import { fingerprint } from './data.js';

/** Runs each task's own calls in one session, as real workflows, and then rolls that session back. */
export async function runTasks(calls, toolgate, databaseUrl) {
  const key = await toolgate
    .admin()
    .createKey({ name: 'supervisor-1', kind: 'approver', groups: ['supervisors'] });
  const supervisor = toolgate.approver(key.token);
  const loaded = await fingerprint(databaseUrl);
  const own = calls.filter(({ source }) => source === 'task');
  const count = { tasks: 0, calls: 0, approved: 0, writes: 0, changed: 0, undone: 0, restored: 0 };
  const problems = [];

  for (const task of new Set(own.map((call) => call.task))) {
    const steps = own.filter((call) => call.task === task);
    const session = await toolgate
      .issuer()
      .createSession({ principal: { id: steps[0].user }, role: 'customer' });
    let writes = 0;

    for (const { where, tool, args, expect } of steps) {
      let call = await session.call(tool, args);
      if (call.status === 'pending_approval') {
        await supervisor.approve(call);
        call = await session.wait(call);
        count.approved++;
      } else if (tool === 'cancel_pending_order' && call.status === 'succeeded') {
        problems.push(`${where}: a cancellation ran without approval`);
      }
      if (call.status !== (expect === 'permit' ? 'succeeded' : 'denied'))
        problems.push(`${where}: expected ${expect}, got ${call.status} ${call.error?.message ?? ''}`);
      if (call.result?.affected > 0) writes++;
    }

    const changed = (await fingerprint(databaseUrl)) !== loaded;
    if (changed !== writes > 0) problems.push(`task ${task}: ${writes} writes, yet the tables say otherwise`);
    const { undone } = await toolgate.operator().rollback({ session: session.id });
    if (undone.length !== writes)
      problems.push(`task ${task}: ${writes} writes, but ${undone.length} undone`);
    if ((await fingerprint(databaseUrl)) === loaded) count.restored++;
    else problems.push(`task ${task}: after its rollback the tables differ from what was loaded`);

    count.tasks++;
    count.calls += steps.length;
    count.writes += writes;
    count.undone += undone.length;
    if (changed) count.changed++;
  }
  if (count.changed === 0) problems.push('no task changed the tables, so the rollbacks show nothing');
  return { ...count, problems };
}
