import { whyNotUndoable } from '../../policy/call/undoable.js';
import { createRollback, effectsOf, getRollback, stepsOf, type Effect } from '../../store/calls/rollbacks.js';
import { phaseOf } from '../../store/calls/phase.js';
import type { Output } from '../../api/index.js';
import { notFound } from '../../api/error.js';
import { reachableSession } from '../access/sessions-and-keys.js';
import { tooLate, visibleCall } from '../calls/calls.js';
import { LONGEST_WAIT_MS, type RequestContext, type Handlers } from '../gate.js';
import { stopCallsUnder } from './switches.js';

type Report = Output<'getRollback'>;

const UNCHECKED =
  'it could not be checked for later changes just now; the rollback checks, and leaves it if there are any';
const MAY_RETURN = 'if that change was a newer call of this plan, the rollback undoes both';
const MAY_STAY =
  'it is checked again after the newer undos, and left if its record is then not as it left it';

async function reportOf(
  { gate: { store }, signal }: RequestContext,
  id: string,
  ms: number,
): Promise<Report> {
  const look = async (): Promise<true | undefined> => {
    const rollback = await getRollback(store, id);
    if (!rollback) throw notFound('rollback');
    return rollback.finishedAt && true;
  };
  const finished =
    (await store.bus.waitFor(id, look, { ms: Math.min(ms, LONGEST_WAIT_MS), signal })) ?? false;
  const steps = await stepsOf(store, id);
  const those = (wanted: string): string[] =>
    steps.filter(({ outcome }) => outcome === wanted).map(({ callId }) => callId);
  const reasons = Object.fromEntries(
    steps.flatMap(({ callId, reason }) => (reason ? [[callId, reason]] : [])),
  );
  return {
    id,
    finished,
    undone: those('undone'),
    failed: those('failed'),
    not_undoable: those('not_undoable'),
    needs_force: steps.flatMap(({ callId, needsForce }) => (needsForce ? callId : [])),
    reasons,
  };
}

async function run(
  context: RequestContext,
  target: string,
  sessionId: string,
  effects: Effect[],
  { wait: ms = LONGEST_WAIT_MS, force = false }: { wait?: number; force?: boolean },
): Promise<Report> {
  const { store, workflows, log } = context.gate;
  const { taskQueue } = workflows;
  const actor = context.actor.name;
  const calls = effects.map((effect) => effect.id);
  const id = await store.transact(async (tx) => {
    const made = await createRollback(tx, { target, actor, force }, calls, taskQueue);
    const data = { id: made, target, calls: calls.length, force: force || undefined };
    tx.audit({ event: 'rollback_requested', sessionId, actor, data });
    return made;
  });
  // It is on record, so if Temporal is down a worker starts it later.
  await workflows
    .startRollback({ id, target, taskQueue }, sessionId)
    .catch((error: Error) => log.error({ rollback: id, reason: error.message }, 'cannot start the workflow'));
  return reportOf(context, id, ms);
}

async function planOf({ gate }: RequestContext, effects: Effect[]): Promise<Output<'planCallRollback'>> {
  const whyLeft = (effect: Effect): string | undefined =>
    phaseOf(effect).is === 'undo_in_doubt'
      ? 'an earlier undo is in doubt; settle it first'
      : whyNotUndoable(effect);
  const undoable = effects.filter((effect) => !whyLeft(effect));
  const watched = undoable.filter((effect) => effect.undo?.watched && phaseOf(effect).is === 'ended');
  const queueOf = ({ tool, taskQueue }: Effect): string => {
    const now = gate.policies.current.tools.get(tool);
    return now ? (now.taskQueue ?? gate.workflows.taskQueue) : taskQueue;
  };
  const asking = [...new Set(watched.map(queueOf))].map((queue) =>
    gate.workflows.foresee(
      watched.flatMap((effect) => (queueOf(effect) === queue ? effect.id : [])),
      queue,
    ),
  );
  const foreseen = new Map((await Promise.all(asking)).flatMap((found) => Object.entries(found)));
  let [newerUndo, newerUnseen] = [false, false];

  const steps = effects.map((effect) => {
    const { id, tool, undo } = effect;
    const { reason = whyLeft(effect), needsForce } = foreseen.get(id) ?? {};
    // What a newer undo does to a record is foreseen only if that call looked at it by the same address.
    const forecast = needsForce
      ? newerUndo && MAY_RETURN
      : newerUnseen && undo?.watched && !reason && MAY_STAY;
    newerUndo ||= !reason;
    newerUnseen ||= !reason && !undo?.watched;
    const unchecked = undo?.watched && !reason && !foreseen.has(id);
    const note = unchecked ? UNCHECKED : forecast || undefined;
    return { call: id, tool, reason, undo: reason ? undefined : undo?.via, needs_force: needsForce, note };
  });
  return { steps };
}

async function effectOfCall(
  context: RequestContext,
  id: string,
): Promise<{ sessionId: string; effects: Effect[] }> {
  const call = await visibleCall(context, id);
  if (call.state === 'rolled_back') return { sessionId: call.sessionId, effects: [] };
  if (!call.executedAt || call.state === 'failed' || call.sideEffect === 'read')
    throw tooLate(call, 'it has no effect to undo');
  return { sessionId: call.sessionId, effects: [call] };
}

export const rollbackHandlers: Handlers<
  'rollbackSession' | 'rollbackCall' | 'planSessionRollback' | 'planCallRollback' | 'getRollback'
> = {
  async rollbackSession({ id, ...options }, context) {
    const session = await reachableSession(context, id);
    // A call that is still waiting would otherwise run after the rollback.
    await stopCallsUnder(context, { kind: 'session', name: id }, 'An operator rolled its session back.');
    // So would one that was being sent just then, and has been put off since.
    return run(context, id, id, await effectsOf(context.gate.store, session, { putOff: true }), options);
  },
  async rollbackCall({ id, ...options }, context) {
    const { sessionId, effects } = await effectOfCall(context, id);
    return run(context, id, sessionId, effects, options);
  },
  planSessionRollback: async ({ id }, context) =>
    planOf(context, await effectsOf(context.gate.store, await reachableSession(context, id))),
  planCallRollback: async ({ id }, context) => planOf(context, (await effectOfCall(context, id)).effects),
  getRollback: ({ id, wait = 0 }, context) => reportOf(context, id, wait),
};
