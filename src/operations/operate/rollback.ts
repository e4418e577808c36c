import { whyNotUndoable } from '../../policy/call/undoable.js';
import { createRollback, effectsOf, getRollback, stepsOf, type Effect } from '../../store/calls/rollbacks.js';
import type { Output } from '../../api/index.js';
import { notFound } from '../../api/error.js';
import { reachableSession } from '../access/sessions-and-keys.js';
import { tooLate, visibleCall } from '../calls/calls.js';
import { LONGEST_WAIT_MS, type RequestContext, type Handlers } from '../gate.js';
import { stopCallsUnder } from './switches.js';

type Report = Output<'getRollback'>;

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
    reasons,
  };
}

async function run(
  context: RequestContext,
  target: string,
  sessionId: string,
  effects: Effect[],
  ms = LONGEST_WAIT_MS,
): Promise<Report> {
  const { store, workflows, log } = context.gate;
  const { taskQueue } = workflows;
  const actor = context.actor.name;
  const id = await store.transact(async (tx) => {
    const made = await createRollback(
      tx,
      target,
      effects.map((effect) => effect.id),
      actor,
      taskQueue,
    );
    tx.audit({
      event: 'rollback_requested',
      sessionId,
      actor,
      data: { id: made, target, calls: effects.length },
    });
    return made;
  });
  // It is on record, so if Temporal is down a worker starts it later.
  await workflows
    .startRollback({ id, target, taskQueue }, sessionId)
    .catch((error: Error) => log.error({ rollback: id, reason: error.message }, 'cannot start the workflow'));
  return reportOf(context, id, ms);
}

function planOf(effects: Effect[]): Output<'planCallRollback'> {
  const steps = effects.map((effect) => {
    const reason =
      effect.undoState === 'in_doubt'
        ? 'an earlier undo is in doubt; settle it first'
        : whyNotUndoable(effect);
    return { call: effect.id, tool: effect.tool, reason, undo: reason ? undefined : effect.undo?.via };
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
  async rollbackSession({ id, wait }, context) {
    const session = await reachableSession(context, id);
    // A call that is still waiting would otherwise run after the rollback.
    await stopCallsUnder(context, { kind: 'session', name: id }, 'An operator rolled its session back.');
    // So would one that was being sent just then, and has been put off since.
    return run(context, id, id, await effectsOf(context.gate.store, session, { putOff: true }), wait);
  },
  async rollbackCall({ id, wait }, context) {
    const { sessionId, effects } = await effectOfCall(context, id);
    return run(context, id, sessionId, effects, wait);
  },
  planSessionRollback: async ({ id }, context) =>
    planOf(await effectsOf(context.gate.store, await reachableSession(context, id))),
  planCallRollback: async ({ id }, context) => planOf((await effectOfCall(context, id)).effects),
  getRollback: ({ id, wait = 0 }, context) => reportOf(context, id, wait),
};
