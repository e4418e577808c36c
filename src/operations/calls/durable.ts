import type { durableOperations } from '../../api/durable.js';
import { ToolgateError } from '../../api/error.js';
import { hashOf } from '../../policy/values/json.js';
import { callByKey, type CallRow } from '../../store/calls/calls.js';
import { callsUnder } from '../../store/calls/session-calls.js';
import { addWatch } from '../../store/calls/watches.js';
import type { Session } from '../../store/sessions/sessions.js';
import { reachesRun } from '../../temporal/callers.js';
import { asSession } from '../access/authenticate.js';
import { reachableSession } from '../access/sessions-and-keys.js';
import type { Gate, Handlers } from '../gate.js';
import { visibleCall } from './calls.js';
import { finished, repeatCall, submit } from './submit.js';
import { viewOf } from './view.js';

async function callWithKey({ store }: Gate, session: Session, key?: string): Promise<CallRow | undefined> {
  return key === undefined ? undefined : callByKey(store, session.id, hashOf(key));
}

/** Not a 401, as it is for the session's own token: the issuer's key is good. */
function whyEnded({ revoked, expiresAt }: Session): ToolgateError | undefined {
  if (revoked) return new ToolgateError(409, 'session_revoked', 'This session has been revoked.');
  return expiresAt <= Date.now()
    ? new ToolgateError(409, 'session_expired', 'This session has expired. Renew it, or open another.')
    : undefined;
}

export const durableHandlers: Handlers<keyof typeof durableOperations> = {
  async startSessionCall(
    { id, idempotency_key: idempotencyKey, dry_run: dryRun, wait: ms, ...rest },
    context,
  ) {
    const { gate, signal } = context;
    const session = await reachableSession(context, id);
    const submission = { ...rest, idempotencyKey, dryRun };
    const ended = whyEnded(session);
    if (!ended) {
      await asSession(gate, session);
      return viewOf(await submit(gate, session, submission, { ms, signal }), 'session');
    }
    // A caller that lost the first answer must still learn what it started.
    const first = await callWithKey(gate, session, idempotencyKey);
    if (!first) throw ended;
    return viewOf(await repeatCall(gate, session, first, submission, { ms, signal }), 'session');
  },

  async listSessionCalls({ id, idempotency_key: key, limit, after }, context) {
    const { gate } = context;
    const session = await reachableSession(context, id);
    const rows =
      key === undefined
        ? await callsUnder(gate.store, session, limit + 1, after)
        : [await callWithKey(gate, session, key)].filter((call) => call !== undefined);
    const calls = rows.slice(0, limit).map((call) => viewOf(call, 'session'));
    return { calls, next: rows.length > limit ? calls.at(-1)?.id : undefined };
  },

  async watchCall({ id, namespace, workflow_id: workflowId, run_id: runId }, context) {
    const { store, workflows } = context.gate;
    let call = await visibleCall(context, id);
    const reached =
      !finished(call) &&
      (await reachesRun(workflows.client, { namespace, workflowId, runId }).catch(() => {
        throw new ToolgateError(503, 'unavailable', 'The workflow service could not be reached. Try again.');
      }));
    // It can finish, or join another call, at any moment before the watch is added.
    for (; reached && !finished(call); call = await visibleCall(context, id)) {
      const watch = { callId: call.id, namespace, workflowId, knownAs: id };
      if (await store.transact((tx) => addWatch(tx, watch)))
        return { call: viewOf(call, 'session'), will_signal: true };
    }
    return { call: viewOf(call, 'session'), will_signal: false };
  },
};
