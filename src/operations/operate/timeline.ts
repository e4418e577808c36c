import { auditOfCall, type AuditRow } from '../../store/audit/log.js';
import { isFinished } from '../../policy/call/call.js';
import { getSession } from '../../store/sessions/sessions.js';
import { dataOf } from '../../store/insight/usage-stats.js';
import { familyOf, familyPage, firstLabels, prunedBefore } from '../../store/insight/timeline.js';
import type { AuditStep, CallSummary } from '../../api/insight.js';
import { notFound } from '../../api/error.js';
import { visibleCall } from '../calls/calls.js';
import type { Handlers } from '../gate.js';
import { sessionLink, workflowLink } from './links.js';
import { listCalls } from './search.js';
import { viewOf } from '../calls/view.js';

export function stepOf({ at, event, sessionId, callId, tool, actor, rule, data }: AuditRow): AuditStep {
  return {
    at: at.toISOString(),
    event,
    session: sessionId,
    call: callId,
    tool,
    actor,
    rule,
    data: dataOf(data),
  };
}

type Listed = Pick<CallSummary, 'id' | 'session' | 'tool' | 'status' | 'undo' | 'created_at'>;

/** A call can outlive its audit rows. A step in their place keeps it in view, with how it stands. */
function withPruned(steps: AuditStep[], calls: Listed[], before?: Date): AuditStep[] {
  const gaps = calls
    .filter(
      ({ created_at: at, status }) =>
        before && new Date(at) < before && isFinished(status) && status !== 'in_doubt',
    )
    .map(({ id, session, tool, status, undo, created_at: at }) => {
      return {
        at,
        event: 'pruned',
        session,
        call: id,
        tool,
        data: { status, ...(undo && { undo: undo.state }) },
      };
    });
  return [...gaps, ...steps];
}

export const timelineHandlers: Handlers<'callHistory' | 'sessionTimeline'> = {
  async callHistory({ id }, context) {
    const { store, settings } = context.gate;
    const call = await visibleCall(context, id);
    const view = viewOf(call, context.actor.kind);
    const steps = (await auditOfCall(store, call.id)).map(stepOf);
    return {
      call: view,
      steps: withPruned(steps, [view], await prunedBefore(store)),
      trace: call.trace ?? [],
      temporal_url: workflowLink(settings, call.workflowId),
    };
  },

  async sessionTimeline({ id, limit, after }, { gate }) {
    const { store, settings } = gate;
    const root = (await getSession(store, id))?.rootId;
    if (!root) throw notFound('session');
    const [family, labels, { ids, rows, next }] = await Promise.all([
      familyOf(store, root),
      firstLabels(store, root),
      familyPage(store, root, limit, after),
    ]);
    const [calls, before] = await Promise.all([listCalls(gate, ids), prunedBefore(store)]);
    const steps = withPruned(rows.map(stepOf), calls, before);
    // Its own rows, and calls that changed nothing, leave no trace of having gone.
    const opened = family[0]?.createdAt;
    if (!after && before && opened && opened < before)
      steps.unshift({
        at: opened.toISOString(),
        event: 'pruned',
        session: root,
        data: { before: before.toISOString() },
      });
    return {
      root,
      sessions: family.map((session) => ({
        id: session.id,
        parent: session.parentId,
        principal: session.principalId,
        role: session.role,
        agent: session.agent,
        autonomous: session.autonomous,
        handoff_call: session.handoffCall,
        created_at: session.createdAt.toISOString(),
        expires_at: session.expiresAt.toISOString(),
        revoked_at: session.revokedAt?.toISOString(),
        temporal_url: sessionLink(settings, session.id),
      })),
      labels: labels.map(({ label, callId, tool, createdAt }) => {
        return { label, call: callId, tool, at: createdAt.toISOString() };
      }),
      calls,
      steps,
      next,
    };
  },
};
