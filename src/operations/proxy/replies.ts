import { asOffered } from '../../policy/arguments/offered-schema.js';
import { grantedTool } from '../../policy/decide/grants.js';
import { hashOf } from '../../policy/values/json.js';
import { callError } from '../../policy/call/refusals.js';
import type { CallRow } from '../../store/calls/calls.js';
import { parkedCalls, parkCall, type ParkedCall, type Proposal } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import { ToolgateError } from '../../api/error.js';
import type { Gate } from '../gate.js';
import { notePrompts } from './screen-messages.js';
import { argumentsFor, matchKeyOf } from './handed-calls.js';
import { offeredSchema, resolveName, type Offer } from './offered-tools.js';
import { awaitCall, finished, submit } from '../calls/submit.js';
import { COLLECT_WITHIN_MS, handOver, noteOn, notRun, withdraw } from '../release/hand-over.js';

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
  onPark(): void;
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

const LONGEST_REASON = 2000;
const STOPPING = 'The gateway is stopping. Send the same request again: its calls are kept.';

/** The end of what the model said, which is the part that leads to its calls. */
function reasonIn(said: string): string | undefined {
  const words = said.trim();
  return words.length > LONGEST_REASON
    ? `…${words.slice(-LONGEST_REASON)}`.toWellFormed()
    : words || undefined;
}

/** A parked call that the model has made again, or else a new one. */
async function callFor(
  gate: Gate,
  session: Session,
  proposal: Proposal,
  parked: ParkedCall[],
  { offers, said }: WaitingClient,
): Promise<CallRow> {
  const policy = gate.policies.current;
  const tool = resolveName(policy, proposal.name);
  const granted = grantedTool(policy, session, tool);
  const schema = granted?.origin === 'proxy' ? offeredSchema(offers, proposal.name) : undefined;
  const read = parked.length > 0 ? asOffered(granted, schema)?.readArguments(proposal.args) : undefined;
  const requestHash = read?.ok ? hashOf([tool, read.args]) : undefined;
  const index = parked.findIndex(
    (call) => call.requestHash === requestHash && (call.state === 'released' || !finished(call)),
  );
  return (
    (index >= 0 && parked.splice(index, 1)[0]) ||
    submit(gate, session, { tool, args: proposal.args, mode: 'client', schema, reason: reasonIn(said) })
  );
}

/**
 * Takes the calls of one reply through their workflows. A reply that waits for a person is parked in the database,
 * so that a retry of its request picks it up, whatever the model says the second time, and only one request gets it.
 */
export async function judgeProxiedCalls(
  gate: Gate,
  session: Session,
  proposals: Proposal[],
  waiting: WaitingClient,
): Promise<ProxiedVerdict> {
  const earlier = await parkedCalls(gate.store, session, new Date(Date.now() - COLLECT_WITHIN_MS));
  const earlierIds = new Set(earlier.map(({ id }) => id));
  const entries: Entry[] = earlier
    .filter(({ requestKey }) => requestKey === waiting.requestKey())
    .map((call) => ({ proposal: call.proposal, call }));
  const verdict: ProxiedVerdict = { released: [], notes: [] };
  const isParked = (): boolean =>
    entries.some(({ call }) => earlierIds.has(call.id) || call.askedAt || !finished(call));

  let complete = false;
  try {
    // One by one, so that the last of a budget goes to the call that the model made first.
    for (const proposal of entries.length > 0 ? [] : proposals) {
      try {
        entries.push({ proposal, call: await callFor(gate, session, proposal, earlier, waiting) });
      } catch (error) {
        if (!(error instanceof ToolgateError) || error.status !== 413) throw error;
        verdict.notes.push(
          noteOn(proposal.name, notRun('denied', callError('invalid_arguments', error.message))),
        );
      }
    }
    complete = true;
  } finally {
    const released = entries.filter(({ call }) => call.state === 'released');
    if (isParked())
      for (const { call, proposal } of entries)
        await parkCall(gate.store, call, waiting.requestKey(), proposal);
    else if (!complete || waiting.gone())
      for (const { call } of released)
        await withdraw(gate, call, callError('not_executed', 'The reply never reached the client.'));
  }

  const [parked, { signal, offers }] = [isParked(), waiting];
  if (parked) {
    waiting.onPark();
    const deadline = Date.now() + waiting.waitMs;
    const awaitVerdict = async (entry: Entry): Promise<void> => {
      while (!finished(entry.call) && !signal.aborted && Date.now() < deadline)
        entry.call = await awaitCall(gate, entry.call.id, finished, { ms: deadline - Date.now(), signal });
    };
    await Promise.all(entries.map(awaitVerdict));
  }
  if (waiting.gone() || (parked && signal.aborted)) throw new ToolgateError(503, 'unavailable', STOPPING);
  for (const { proposal, call } of entries) {
    const { name, args: sent } = proposal;
    const args = call.args ?? {};
    const matchKey = matchKeyOf({ ...proposal, args: JSON.stringify(args) });
    const open = (): Promise<void> => notePrompts(gate, session, args);
    const refusal = await handOver(gate, session, call, { matchKey, parked, open });
    if (refusal) verdict.notes.push(noteOn(name, refusal));
    else verdict.released.push({ ...proposal, args: argumentsFor(sent, args, offeredSchema(offers, name)) });
  }
  return verdict;
}
