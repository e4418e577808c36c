import type { Label } from '../../policy/context/scope.js';
import { statusOf, type State } from '../../policy/call/lifecycle.js';
import { lockLevels, releaseDraws, takeDraws } from '../limits/allowances.js';
import type { AuditEntry } from '../audit/log.js';
import { type AuditData, type EndingEvent, auditCall } from '../audit/events.js';
import { moveCall, type CallRow, type Changes } from './calls.js';
import { addLabels } from '../sessions/labels.js';
import { raise, type Notice } from '../notices/notices.js';
import { summaryOf } from '../../masking/summary.js';
import { addVouches } from '../sessions/vouches.js';
import type { Sets } from '../../policy/context/vouches.js';
import type { Tx } from '../store.js';
import { moveWatches } from './watches.js';
import { withoutMedia } from '../../policy/context/media.js';
import type { Policy } from '../../policy/policy.js';
import { textOf } from '../../policy/values/json.js';
import { clearStreaks, countFailure } from '../limits/loop-breaker.js';
import { addSource } from '../sessions/provenance.js';
import type { CallContext } from './context.js';

type Subject = Required<Pick<AuditEntry, 'callId' | 'sessionId' | 'principalId' | 'tool'>>;

/** The fields by which an audit row or a notice points at a call. */
export function about({ id: callId, sessionId, principalId, tool }: CallRow): Subject {
  return { callId, sessionId, principalId, tool };
}

export interface Ending {
  state: Exclude<State, 'received' | 'pending_approval' | 'ready' | 'executing'>;
  changes?: Changes;
  /** Labels that the family gets along with what the agent is about to see. */
  labels?: Label[];
  /** What the family's sets get along with them. */
  vouches?: Sets;
  actor?: string;
  /** Defaults to the state. */
  event?: EndingEvent;
  data?: AuditData<EndingEvent>;
}

export function rolledBack({ finishedAt }: CallRow): Ending {
  return { state: 'rolled_back', changes: { undoState: 'done', fault: undefined, finishedAt } };
}

const NOTHING_RAN = new Set<State>(['denied', 'rejected', 'expired', 'cancelled', 'failed']);

function alertFor({ state, error, tool }: CallRow): Pick<Notice, 'kind' | 'message'> | undefined {
  if (state === 'in_doubt')
    return {
      kind: 'in_doubt',
      message: `Nobody knows whether a call to ${tool} took effect. Check, then settle it.`,
    };
  if (error?.code === 'unknown_tool')
    return { kind: 'unknown_tool', message: `An agent called ${tool}, which it was not given.` };
  if (error?.code === 'not_authorized')
    return { kind: 'not_authorized', message: `A call to ${tool} failed authorization.` };
  return undefined;
}

/** Ends a call, whoever ends it and however: its outcome, labels, allowances, audit row and notices commit together. */
export async function endCall(
  tx: Tx,
  before: CallRow,
  { state, changes, labels = [], vouches, actor, event = state, data }: Ending,
): Promise<CallRow> {
  const call = await moveCall(tx, before, {
    state,
    finishedAt: new Date(),
    dueAt: undefined,
    delay: undefined,
    ...changes,
  });
  await addLabels(tx, call, labels);
  if (vouches && state === 'succeeded') await addVouches(tx, call, vouches, call.id);

  const budgets = before.draws?.filter(({ kind }) => kind === 'budget') ?? [];
  if (state === 'denied' && before.draws?.length) await releaseDraws(tx, call.id, ['rate', 'budget']);
  else if ((NOTHING_RAN.has(state) || state === 'rolled_back') && budgets.length > 0)
    await releaseDraws(tx, call.id, ['budget']);
  else if (before.state === 'failed')
    await takeDraws(tx, call.id, budgets, await lockLevels(tx, budgets), about(call));

  const args = before.state === 'received' ? summaryOf(call.args ?? call.request.args ?? {}) : undefined;
  const result = changes?.result && summaryOf(changes.result.value, 500);
  const facts = {
    args,
    result,
    trust: changes?.result?.trust,
    labels: labels.length > 0 ? labels : undefined,
  };
  const all = { digest: call.digest, code: call.error?.code, ...facts, ...data };
  auditCall(tx, call, event, all, { actor, rule: call.rule });
  const alert = alertFor(call);
  if (alert) await raise(tx, { ...alert, ...about(call) });
  if (call.notifies && state !== before.state) {
    const [status, message] = [statusOf(state), `A call to ${call.tool} has finished: ${state}.`] as const;
    await raise(tx, { kind: 'call.finished', message, status, ...about(call) });
  }
  return call;
}

/**
 * Ends a call by its verdict or its tool's answer, whoever ran the tool. The loop breaker hears of it, and the text of a
 * result that the agent sees is kept, for `trusted()`, provenance and grounding.
 */
export async function conclude(
  tx: Tx,
  { manifest }: Policy,
  { call, session, hasStreaks }: Pick<CallContext, 'call' | 'session' | 'hasStreaks'>,
  ending: Ending,
): Promise<CallRow> {
  const ended = await endCall(tx, call, ending);
  if (ended.state !== 'succeeded') await countFailure(tx, ended, manifest.loop_breaker);
  else if (hasStreaks) await clearStreaks(tx, ended);
  // An error often quotes its input, so it vouches for nothing.
  const result = ended.state === 'succeeded' ? ended.result : undefined;
  if (!result || result.trust === 'blocked' || result.trust === 'dual_llm') return ended;
  const [text, echo] = [textOf(withoutMedia(result.visible ?? result.value)), textOf(call.args ?? {})];
  await addSource(tx, session, { kind: result.trust, text, echo, call: call.id, tool: call.tool });
  return ended;
}

/** Makes a retry's id lead to the open call that it repeats. */
export async function joinCall(tx: Tx, retry: CallRow, openId: string): Promise<void> {
  await moveWatches(tx, retry.id, openId);
  await tx.query('delete from calls where id = $1', [retry.id]);
  await tx.query('insert into joins values ($1, $2)', [retry.id, openId]);
  tx.audit({ ...about(retry), callId: openId, event: 'joined', data: { retry: retry.id } });
  tx.announce(retry.id);
}
