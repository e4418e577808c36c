import { asOffered } from '../../policy/arguments/offered-schema.js';
import type { CallError } from '../../policy/call/call.js';
import { grantedTool } from '../../policy/decide/grants.js';
import { hashOf } from '../../policy/values/json.js';
import { statusOf } from '../../policy/call/lifecycle.js';
import { callError } from '../../policy/call/refusals.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { CallRow } from '../../store/calls/calls.js';
import { loadCallContext } from '../../store/calls/context.js';
import { endCall } from '../../store/calls/end-call.js';
import { closeCall, heldCalls, holdCall, type HeldCall, type Proposal } from '../../store/calls/proxied.js';
import { IDENTITY_ISSUER } from '../../store/sessions/identities.js';
import type { Session } from '../../store/sessions/sessions.js';
import { ToolgateError } from '../../api/error.js';
import type { Gate } from '../gate.js';
import { notePrompts } from './screen-messages.js';
import { argumentsFor, matchKeyOf } from './handed-calls.js';
import { offeredSchema, resolveName, type Offer } from './offered-tools.js';
import { awaitCall, finished, submit } from '../calls/submit.js';
import { connectNotice } from '../calls/view.js';

/** The client's side of one reply. */
export interface WaitingClient {
  /** The same for a retry of the request. */
  requestKey(): string;
  offers: Offer[];
  /** The model's own words beside its calls. */
  said: string;
  waitMs: number;
  /** Aborts when the client has gone or the gateway drains. */
  signal: AbortSignal;
  gone(): boolean;
  onHold(): void;
}

export interface ProxiedVerdict {
  /** The calls that the client may run, with the arguments that were judged. */
  released: Proposal[];
  /** Why each of the others is missing. */
  notes: string[];
}

interface Entry {
  proposal: Proposal;
  call: CallRow;
}

/** A verdict older than this is not handed over: the facts behind it may have changed. */
const COLLECT_WITHIN_MS = 15 * 60_000;

const LONGEST_REASON = 2000;

function notRun(name: string, status: string, error?: CallError): string {
  const alternatives =
    error?.alternatives && `Tools that may serve instead: ${error.alternatives.join(', ')}.`;
  const why = error && error.code !== status ? `${status}: ${error.code}` : status;
  return [
    `[Toolgate] The call to \`${excerpt(name)}\` was not run (${why}).`,
    error?.message,
    error?.suggestion,
    alternatives,
  ]
    .filter(Boolean)
    .join(' ');
}

function stillOpen({ proposal, call }: Entry): string {
  const what =
    call.state === 'pending_approval' ? 'is waiting for a person to approve it' : 'is still being checked';
  const text = `[Toolgate] The call to \`${excerpt(proposal.name)}\` (${call.id}) ${what} (${statusOf(call.state)}), and has not run. The same call, made again later, collects the answer.`;
  return [text, ...connectNotice(call)].join(' ');
}

/** Ends a released call that no client was given, which frees its budget. */
function withdraw(gate: Gate, call: CallRow, error: CallError): Promise<void> {
  return gate.store.transact(async (tx) => {
    if (await closeCall(tx, call))
      await endCall(tx, call, { state: 'failed', event: 'withdrawn', changes: { error } });
  });
}

/** Why a call that was released a while ago may no longer be handed over. */
async function lapseOf(gate: Gate, session: Session, call: CallRow): Promise<CallError | undefined> {
  const context = await loadCallContext(gate.store, call.id);
  if (context?.disabled) return callError('tool_disabled', context.disabled);
  const current = context?.session ?? session;
  // A provider's token lasts minutes, and its session goes on after it.
  const outlivesToken = current.issuerId === IDENTITY_ISSUER && current.parentId === null;
  if (!outlivesToken && current.expiresAt <= Date.now())
    return callError('tool_disabled', 'This session has ended.');
  if (grantedTool(gate.policies.current, current, call.tool)?.fingerprint !== call.fingerprint)
    return callError('not_executed', "The tool's policy changed while the call was held.");
  if (Date.now() - (call.finishedAt?.getTime() ?? 0) > COLLECT_WITHIN_MS)
    return callError('not_executed', 'The call was held for too long after its verdict.');
  return undefined;
}

/** The call for the client, or the note that takes its place. */
async function handOver(
  gate: Gate,
  session: Session,
  entry: Entry,
  held: boolean,
  offers: Offer[],
): Promise<Proposal | string> {
  const { proposal, call } = entry;
  const taken = `[Toolgate] The call to \`${excerpt(proposal.name)}\` (${call.id}) has already been handed over once. Do not repeat it.`;
  if (!finished(call)) return stillOpen(entry);
  if (call.state !== 'released') {
    if (call.result) return taken;
    if (held) await closeCall(gate.store, call);
    const shadow = call.state === 'previewed' ? ` ${call.warnings?.join(' ') ?? ''}` : '';
    return notRun(proposal.name, call.state, call.error) + shadow;
  }
  const lapse = held ? await lapseOf(gate, session, call) : undefined;
  if (lapse) {
    await withdraw(gate, call, lapse);
    return notRun(proposal.name, 'withdrawn', lapse);
  }
  const args = call.args ?? {};
  const judged = {
    ...proposal,
    args: argumentsFor(proposal.args, args, offeredSchema(offers, proposal.name)),
  };
  await notePrompts(gate, session, args);
  return (await closeCall(gate.store, call, matchKeyOf({ ...proposal, args: JSON.stringify(args) })))
    ? judged
    : taken;
}

/** The end of what the model said, which is the part that leads to its calls. */
function reasonIn(said: string): string | undefined {
  const words = said.trim();
  return words.length > LONGEST_REASON
    ? `…${words.slice(-LONGEST_REASON)}`.toWellFormed()
    : words || undefined;
}

/** A held call that the model has made again, or else a new one. */
async function callFor(
  gate: Gate,
  session: Session,
  proposal: Proposal,
  held: HeldCall[],
  { offers, said }: WaitingClient,
): Promise<CallRow> {
  const policy = gate.policies.current;
  const tool = resolveName(policy, proposal.name);
  const granted = grantedTool(policy, session, tool);
  const schema = granted?.origin === 'proxy' ? offeredSchema(offers, proposal.name) : undefined;
  const read = held.length > 0 ? asOffered(granted, schema)?.readArguments(proposal.args) : undefined;
  const requestHash = read?.ok ? hashOf([tool, read.args]) : undefined;
  const index = held.findIndex(
    (call) => call.requestHash === requestHash && (call.state === 'released' || !finished(call)),
  );
  return (
    (index >= 0 && held.splice(index, 1)[0]) ||
    submit(gate, session, { tool, args: proposal.args, mode: 'client', schema, reason: reasonIn(said) })
  );
}

async function awaitVerdict(
  gate: Gate,
  call: CallRow,
  deadline: number,
  signal: AbortSignal,
): Promise<CallRow> {
  while (!finished(call) && !signal.aborted && Date.now() < deadline)
    call = await awaitCall(gate, call.id, finished, { ms: deadline - Date.now(), signal });
  return call;
}

/**
 * Takes the calls of one reply through their workflows. A reply that waits for a person is held in the database,
 * so that a retry of its request picks it up, whatever the model says the second time, and only one request gets it.
 */
export async function judgeProxiedCalls(
  gate: Gate,
  session: Session,
  proposals: Proposal[],
  waiting: WaitingClient,
): Promise<ProxiedVerdict> {
  const earlier = await heldCalls(gate.store, session, new Date(Date.now() - COLLECT_WITHIN_MS));
  const earlierIds = new Set(earlier.map(({ id }) => id));
  const entries: Entry[] = earlier
    .filter(({ requestKey }) => requestKey === waiting.requestKey())
    .map((call) => ({ proposal: call.proposal, call }));
  const verdict: ProxiedVerdict = { released: [], notes: [] };
  const isHeld = (): boolean =>
    entries.some(({ call }) => earlierIds.has(call.id) || call.askedAt || !finished(call));

  let complete = false;
  try {
    // One by one, so that the last of a budget goes to the call that the model made first.
    for (const proposal of entries.length > 0 ? [] : proposals) {
      try {
        entries.push({ proposal, call: await callFor(gate, session, proposal, earlier, waiting) });
      } catch (error) {
        if (!(error instanceof ToolgateError) || error.status !== 413) throw error;
        verdict.notes.push(notRun(proposal.name, 'denied', callError('invalid_arguments', error.message)));
      }
    }
    complete = true;
  } finally {
    const released = entries.filter(({ call }) => call.state === 'released');
    if (isHeld())
      for (const { call, proposal } of entries)
        await holdCall(gate.store, call, waiting.requestKey(), proposal);
    else if (!complete || waiting.gone())
      for (const { call } of released)
        await withdraw(gate, call, callError('not_executed', 'The reply never reached the client.'));
  }

  const held = isHeld();
  if (held) {
    waiting.onHold();
    const deadline = Date.now() + waiting.waitMs;
    await Promise.all(
      entries.map(
        async (entry) => (entry.call = await awaitVerdict(gate, entry.call, deadline, waiting.signal)),
      ),
    );
  }
  if (waiting.gone() || (held && waiting.signal.aborted))
    throw new ToolgateError(
      503,
      'unavailable',
      'The gateway is stopping. Send the same request again: its calls are kept.',
    );
  for (const entry of entries) {
    const outcome = await handOver(gate, session, entry, held, waiting.offers);
    if (typeof outcome === 'string') verdict.notes.push(outcome);
    else verdict.released.push(outcome);
  }
  return verdict;
}
