import { statusOf } from '../../policy/call/lifecycle.js';
import { excerpt } from '../../policy/values/suggest.js';
import { listNotices } from '../../store/notices/alerts.js';
import { isAlert, NOTICE_KINDS } from '../../policy/manifest/notifications.js';
import { searchCalls } from '../../store/insight/search.js';
import { getSession } from '../../store/sessions/sessions.js';
import { similarCalls } from '../../store/insight/similar.js';
import { summariesOf } from '../../store/insight/summaries.js';
import type { CallSummary } from '../../api/insight.js';
import { ToolgateError } from '../../api/error.js';
import { visibleCall } from '../calls/calls.js';
import type { Gate, Handlers } from '../gate.js';
import { workflowLink } from './links.js';

export async function listCalls({ store, settings }: Gate, ids: string[]): Promise<CallSummary[]> {
  return (await summariesOf(store, ids)).map((call) => ({
    id: call.id,
    session: call.sessionId,
    tool: call.tool,
    status: statusOf(call.state),
    principal: call.principalId,
    agent: call.agent,
    args: call.args ?? (call.request && (call.request.args ?? {})),
    error: call.error && { code: call.error.code, message: excerpt(call.error.message, 500) },
    rule: call.rule,
    side_effect: call.sideEffect,
    undo: call.undo && { via: call.undo.via, state: call.undoState ?? 'planned' },
    created_at: call.createdAt.toISOString(),
    finished_at: call.finishedAt?.toISOString(),
    temporal_url: workflowLink(settings, call.workflowId),
  }));
}

const invalid = (message: string): ToolgateError => new ToolgateError(400, 'invalid_request', message);

export const searchHandlers: Handlers<'searchCalls' | 'similarCalls' | 'listAlerts'> = {
  async searchCalls({ session: sessionId, limit, ...filter }, { gate, actor: { roles } }) {
    if (filter.argument !== undefined && filter.value === undefined)
      throw invalid('`argument` says where to look for `value`, so it needs one.');
    if (filter.after !== undefined && !/^call_[0-9a-f]+$/.test(filter.after))
      throw invalid('`after` must be the `next` of the page before.');
    const session = sessionId === undefined ? undefined : await getSession(gate.store, sessionId);
    if (sessionId !== undefined && !session) return { calls: [] };
    const { ids, next } = await searchCalls(gate.store, { ...filter, session, roles }, limit);
    return { calls: await listCalls(gate, ids), next };
  },

  async similarCalls({ id, limit }, context) {
    const alike = await similarCalls(
      context.gate.store,
      await visibleCall(context, id),
      limit,
      context.actor.roles,
    );
    const byId = new Map(alike.map((likeness) => [likeness.id, likeness]));
    const calls = await listCalls(context.gate, [...byId.keys()]);
    return { calls: calls.map((call) => ({ ...call, score: 0, shared: [], ...byId.get(call.id) })) };
  },

  async listAlerts({ kind, limit, ...rest }, { gate, actor: { roles } }) {
    const kinds = NOTICE_KINDS.filter((known) => (kind ? known === kind : isAlert(known)));
    if (kinds.length === 0) throw invalid(`\`kind\` must be one of ${NOTICE_KINDS.join(', ')}.`);
    const rows = await listNotices(gate.store, kinds, { ...rest, roles, limit: limit + 1 });
    const alerts = rows.slice(0, limit).map(({ createdAt, callId, sessionId, ...notice }) => {
      return { ...notice, at: createdAt.toISOString(), call: callId, session: sessionId };
    });
    return { alerts, next: rows.length > limit ? alerts.at(-1)?.id : undefined };
  },
};
