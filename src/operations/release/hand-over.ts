// A call that a client runs. Handing it over is its send, so that is what goes through the door.
import { ToolgateError } from '../../api/error.js';
import { Checked, POLICY_CHANGED } from '../../dispatch/checked.js';
import { pausePoint, throughDoor } from '../../dispatch/door.js';
import type { CallError } from '../../policy/call/call.js';
import { statusOf } from '../../policy/call/lifecycle.js';
import { callError } from '../../policy/call/refusals.js';
import { grantedTool } from '../../policy/decide/grants.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { CallRow } from '../../store/calls/calls.js';
import { endCall } from '../../store/calls/end-call.js';
import { closeCall } from '../../store/calls/proxied.js';
import { IDENTITY_ISSUER } from '../../store/sessions/identities.js';
import { getSession, type Session } from '../../store/sessions/sessions.js';
import type { Line } from '../../tools/invocation.js';
import { finished } from '../calls/submit.js';
import { connectNotice } from '../calls/view.js';
import type { Gate } from '../gate.js';

/** A verdict older than this is not handed over: the facts behind it may have changed. */
export const COLLECT_WITHIN_MS = 15 * 60_000;

export interface Handing {
  /** What ties its result to it. */
  matchKey: string;
  /** Set when it was kept in the ledger for a later request. */
  parked: boolean;
  /** What must be done before the client has it. */
  open(): Promise<void>;
}

/** What a model is told in place of a call that its client is not given. */
export const noteOn = (name: string, what: string): string =>
  `[Toolgate] The call to \`${excerpt(name)}\` ${what}`;

export function notRun(status: string, error?: CallError): string {
  const alternatives =
    error?.alternatives && `Tools that may serve instead: ${error.alternatives.join(', ')}.`;
  const why = error && error.code !== status ? `${status}: ${error.code}` : status;
  return [`was not run (${why}).`, error?.message, error?.suggestion, alternatives].filter(Boolean).join(' ');
}

function stillOpen(call: CallRow): string {
  const what =
    call.state === 'pending_approval' ? 'is waiting for a person to approve it' : 'is still being checked';
  const text = `(${call.id}) ${what} (${statusOf(call.state)}), and has not run. The same call, made again later, collects the answer.`;
  return [text, ...connectNotice(call)].join(' ');
}

/** Ends a released call that no client was given, which frees its budget. False if one was. */
export function withdraw({ store }: Gate, call: CallRow, error: CallError): Promise<boolean> {
  return store.transact(async (tx) => {
    const closed = await closeCall(tx, call);
    if (closed) await endCall(tx, call, { state: 'failed', event: 'withdrawn', changes: { error } });
    return closed;
  });
}

/** Whether this request is the one that got it, or why none may. */
type Released = boolean | CallError;

async function release(gate: Gate, session: Session, call: CallRow, handing: Handing): Promise<Released> {
  const { store, policies } = gate;
  if (handing.parked) session = (await getSession(store, session.id)) ?? session;
  // A provider's token lasts minutes, and its session goes on after it.
  const outlivesToken = session.issuerId === IDENTITY_ISSUER && session.parentId === null;
  if (handing.parked && !outlivesToken && session.expiresAt <= Date.now())
    return callError('tool_disabled', 'This session has ended.');
  const granted = grantedTool(policies.current, session, call.tool) && policies.current;
  const checked = await Checked.of(gate, { call, session, labels: {}, hasStreaks: true }, 'run', [granted]);
  if (!(checked instanceof Checked)) return POLICY_CHANGED;

  await pausePoint('checked', checked);
  const deadline = Number(call.finishedAt) + COLLECT_WITHIN_MS;
  const send: Line['send'] = () =>
    closeCall(store, call, handing.matchKey).then((value) => ({ kind: 'done', value }));
  const open = (): Promise<Line> => handing.open().then(() => ({ kind: 'open', send }));
  const outcome = await throughDoor({ checked, timeoutMs: COLLECT_WITHIN_MS, deadline }, open);
  if (!('code' in outcome)) return outcome.kind === 'done' && outcome.value === true;
  if (outcome.stopped) return outcome.stopped;
  if (outcome.code === 'timeout')
    return callError('not_executed', 'The call waited for too long after its verdict.');
  gate.log.warn({ call_id: call.id, reason: outcome.detail }, 'a call was not handed over');
  throw new ToolgateError(503, 'unavailable', 'The call was not handed over. Send the same request again.');
}

/** Hands a call to its client, once. Otherwise gives the rest of its `noteOn`. */
export async function handOver(
  gate: Gate,
  session: Session,
  call: CallRow,
  handing: Handing,
): Promise<string | undefined> {
  const taken = `(${call.id}) has already been handed over once. Do not repeat it.`;
  if (!finished(call)) return stillOpen(call);
  if (call.state !== 'released') {
    if (call.result) return taken;
    if (handing.parked) await closeCall(gate.store, call);
    const shadow = call.state === 'previewed' ? ` ${call.warnings?.join(' ') ?? ''}` : '';
    return notRun(call.state, call.error) + shadow;
  }
  const given = await release(gate, session, call, handing);
  if (given === true) return undefined;
  return given && (await withdraw(gate, call, given)) ? notRun('withdrawn', given) : taken;
}
