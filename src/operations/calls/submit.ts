import { asObject } from '../../policy/arguments/read.js';
import { isFinished } from '../../policy/call/call.js';
import { toolFor } from '../../policy/decide/decide.js';
import { canonicalJson, hashOf, type Json, type JsonObject } from '../../policy/values/json.js';
import { isStoppable, statusOf } from '../../policy/call/lifecycle.js';
import { wantsEndings } from '../../policy/manifest/notifications.js';
import { isOversized } from '../../policy/arguments/size.js';
import { callError } from '../../policy/call/refusals.js';
import { excerpt } from '../../policy/values/suggest.js';
import {
  callByKey,
  getCall,
  insertCall,
  untilFresh,
  type CallRow,
  type NewCall,
} from '../../store/calls/calls.js';
import { newId } from '../../store/keyring.js';
import { endCall, type Ending } from '../../store/calls/end-call.js';
import { summaryOf } from '../../masking/summary.js';
import type { Session } from '../../store/sessions/sessions.js';
import { currentTraceparent, traceCall } from '../../telemetry/tracing.js';
import { whyNotStarted } from '../../temporal/connect.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { LONGEST_WAIT_MS, type Gate } from '../gate.js';
import { awaitedAccount } from '../../store/calls/phase.js';

export interface Submission {
  tool: string;
  args?: Json;
  mode?: NewCall['mode'];
  idempotencyKey?: string;
  reason?: string;
  dryRun?: boolean;
  uncertain?: boolean;
  /** From a client behind the LLM proxy: its own schema for the tool. */
  schema?: JsonObject;
}

export interface WaitOptions {
  /** Default: the longest that a request waits. */
  ms?: number;
  signal?: AbortSignal;
}

export const atRest = (call: CallRow): boolean =>
  statusOf(call.state) !== 'running' || awaitedAccount(call) !== undefined;
export const finished = ({ state }: CallRow): boolean => isFinished(statusOf(state));

/** What makes two calls the same call. `args` are the converted ones, where they could be read. */
export function requestHashOf(tool: string, args: Json | undefined): string {
  return hashOf([tool, args]);
}

/** Waits for a call to reach a state, holding no database connection, and returns it as it then stands. */
export async function awaitCall(
  { store }: Gate,
  id: string,
  reached: (call: CallRow) => boolean,
  { ms = LONGEST_WAIT_MS, signal, start }: WaitOptions & { start?: () => Promise<unknown> },
): Promise<CallRow> {
  const deadline = Date.now() + Math.min(ms, LONGEST_WAIT_MS);
  let latest: CallRow | undefined;
  for (let topic = id; ; start = undefined) {
    const look = async (detail?: unknown): Promise<true | undefined> => {
      latest = (detail as CallRow | undefined) ?? (await getCall(store, topic));
      return !latest || reached(latest) || latest.id !== topic || undefined;
    };
    await store.bus.waitFor(topic, look, { ms: deadline - Date.now(), signal, start });
    if (!latest) throw notFound('call');
    // A retry that joined an open call goes on waiting for that one.
    if (latest.id === topic || reached(latest)) return latest;
    topic = latest.id;
  }
}

/** Ends a call whose effect has not been claimed, and tells its workflow. A call that is past that is returned as it is. */
export async function stopCall(
  gate: Gate,
  id: string,
  ending: Ending,
  when = (call: CallRow): boolean => isStoppable(call.state),
): Promise<CallRow> {
  return untilFresh(async () => {
    const call = await getCall(gate.store, id);
    if (!call) throw notFound('call');
    if (!when(call)) return call;
    const stopped = await gate.store.transact((tx) => endCall(tx, call, ending));
    if (call.state === 'pending_approval' || awaitedAccount(call)) await gate.workflows.wake(call);
    return stopped;
  });
}

/** If Temporal cannot be reached, the call is withdrawn and its key freed, or it ends as `otherwise` says, so that an error means that nothing ran. */
export async function launch(gate: Gate, call: NewCall, otherwise?: Ending): Promise<void> {
  try {
    const args = asObject(call.request.args);
    const details = args.ok ? JSON.stringify(summaryOf(args.args, 500)) : undefined;
    const tool = gate.policies.current.tools.get(call.tool);
    // Within a minute, so that it fits the time that admission is given.
    const reads =
      tool?.sideEffect === 'read' && tool.timeoutMs <= 60_000 && call.mode === 'execute' && !call.dryRun;
    // A trace shows each lookup under its step.
    const headStart = call.traceparent === undefined;
    await gate.workflows.startCall(call, { details, reads: reads || undefined, headStart });
  } catch (cause) {
    gate.log.error(
      { call_id: call.id, session_id: call.sessionId, reason: (cause as Error).message },
      'cannot start the workflow',
    );
    const error = callError('unavailable', `${whyNotStarted(cause)}, so the call was not started.`);
    const ending = otherwise ?? { state: 'cancelled', changes: { error, keyHash: undefined } };
    const now = await stopCall(gate, call.id, ending, ({ state }) => state === 'received');
    if (now.state === ending.state) throw new ToolgateError(503, error.code, `${error.message} Try again.`);
  }
}

/** Every way in ends here: the call is put on record, and its workflow does the rest. */
export function submit(
  gate: Gate,
  session: Session,
  submission: Submission,
  wait: WaitOptions = {},
): Promise<CallRow> {
  return traceCall(gate.store, () => record(gate, session, submission, wait));
}

function identify(
  gate: Gate,
  session: Session,
  { tool: given, args, mode = 'execute', schema }: Submission,
): { name: string; tool: ReturnType<typeof toolFor>; requestHash: string } {
  const name = excerpt(given, 128);
  const tool = toolFor(gate.policies.current, { caller: session, tool: name, mode, schema });
  const read = tool?.readArguments(args);
  return { name, tool, requestHash: requestHashOf(name, read?.ok ? read.args : args) };
}

async function record(
  gate: Gate,
  session: Session,
  submission: Submission,
  wait: WaitOptions,
): Promise<CallRow> {
  const { args, mode = 'execute', idempotencyKey, reason, dryRun = false, uncertain, schema } = submission;
  if (isOversized(typeof args === 'string' ? args : JSON.stringify(args ?? ''))) {
    throw new ToolgateError(413, 'too_large', 'The arguments are over the limit of 1 MiB.');
  }
  const id = newId('call');
  const { name, tool, requestHash } = identify(gate, session, submission);
  const call: NewCall = {
    id,
    sessionId: session.id,
    rootId: session.rootId,
    principalId: session.principal.id,
    agent: session.agent ?? undefined,
    tool: name,
    mode,
    dryRun,
    request: { args, reason, uncertain, dryRun, schema },
    requestHash,
    keyHash: idempotencyKey === undefined ? undefined : hashOf(idempotencyKey),
    workflowId: id,
    taskQueue: tool?.taskQueue ?? gate.workflows.taskQueue,
    digest: hashOf([id, requestHash]),
    traceparent: currentTraceparent(),
    notifies: gate.policies.current.manifest.notifications.some(wantsEndings),
  };
  if (await insertCall(gate.store, call))
    return awaitCall(gate, id, atRest, { ...wait, start: () => launch(gate, call) });

  const first = await callByKey(gate.store, session.id, call.keyHash ?? '');
  return first ? repeatCall(gate, session, first, submission, wait) : record(gate, session, submission, wait);
}

/** Answers a submission with the call that first used its idempotency key, if that is the same call. */
export async function repeatCall(
  gate: Gate,
  session: Session,
  first: CallRow,
  submission: Submission,
  wait: WaitOptions,
): Promise<CallRow> {
  const { args, mode = 'execute', dryRun = false } = submission;
  const { name, requestHash } = identify(gate, session, submission);
  // As sent too, because the same text converts differently once a default in the manifest has changed.
  const sameArgs =
    first.requestHash === requestHash ||
    (first.tool === name && canonicalJson(first.request.args) === canonicalJson(args));
  if (!sameArgs || first.mode !== mode || Boolean(first.request.dryRun) !== dryRun) {
    throw new ToolgateError(
      409,
      'key_conflict',
      'This idempotency key was used for a different call. Use a new key.',
      { call: first.id },
    );
  }
  // The first sender may have died before it started the workflow.
  if (first.state === 'received') await gate.workflows.startCall(first).catch(() => undefined);
  return atRest(first) ? first : awaitCall(gate, first.id, atRest, wait);
}
