import type { CallError, Screened } from '../../policy/call/call.js';
import { textOf } from '../../policy/values/json.js';
import { excerpt } from '../../policy/values/suggest.js';
import { errorFor, type Screening } from '../../screening/result.js';
import { untilFresh } from '../../store/calls/calls.js';
import { addLabels } from '../../store/sessions/labels.js';
import { storedVerdicts, storeVerdict } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import { addSource } from '../../store/sessions/provenance.js';
import type { Tx } from '../../store/store.js';
import { concludeReported, screenReport, type ReportedResult } from '../release/report.js';
import type { Gate } from '../gate.js';
import { callAnswered, matchKeyOf } from './handed-calls.js';
import { keyOf, memory } from './cache.js';
import { resolveName, type Offer } from './offered-tools.js';
import { viewOf } from '../calls/view.js';
import { auditSession } from '../../store/audit/events.js';

/** How a result is shown to the model, in this turn and in every later one. */
export interface ShownResult extends Omit<Screened, 'value' | 'visible'> {
  /** Its hidden text is to be taken out. */
  stripped?: boolean;
  source: string;
  callId: string;
  error?: CallError;
  /** What the model should know besides, such as an approver's edit. */
  notes?: string[];
}

const showings = memory<ShownResult>();

/** For a result that ends no call: none was released for it, or the client has rewritten one that it sent before. */
async function noteApart(
  tx: Tx,
  session: Session,
  { source: tool, callId: id }: ShownResult,
  screening: Screening,
  reason?: string,
): Promise<void> {
  const { screened, labels, rule } = screening;
  const released = reason === undefined;
  await addLabels(tx, { id, rootId: session.rootId, tool }, labels);
  if (screened.trust === 'untrusted')
    await addSource(tx, session, { kind: 'untrusted', text: textOf(screened.value), call: id, tool });
  auditSession(
    tx,
    session,
    released ? 'result_resent' : 'result_unreleased',
    { trust: screened.trust, labels, flags: screened.flags, reason },
    { callId: released ? id : undefined, tool, rule },
  );
}

/** The verdict, the labels and the call's end commit together, before the provider is sent anything. */
function admitResult(
  gate: Gate,
  session: Session,
  key: string,
  report: ReportedResult,
  offers: Offer[],
): Promise<ShownResult> {
  const { store } = gate;
  return untilFresh(async () => {
    const { call, reason } = await callAnswered(gate, session, report.call, offers);
    const source =
      call?.tool ?? (excerpt(resolveName(gate.policies.current, report.call.name), 128) || 'unknown');
    const screening = await screenReport(gate, session, report.call.name && source, report, call);
    const { trust, flags, summary, visible } = screening.screened;
    const callId = call?.id ?? (excerpt(report.call.id) || 'none');
    const shownResult: ShownResult = {
      trust,
      flags,
      summary,
      stripped: visible !== undefined || undefined,
      source,
      callId,
      error: errorFor(callId, screening),
      notes: call && viewOf(call, 'session').warnings,
    };
    return store.transact(async (tx) => {
      if (!(await storeVerdict(tx, session, key, shownResult)))
        return (await storedVerdicts<ShownResult>(tx, session, [key])).get(key) ?? shownResult;
      if (call?.state === 'released')
        await concludeReported(tx, gate, session, call, report.failed, screening);
      else await noteApart(tx, session, shownResult, screening, reason);
      return shownResult;
    });
  });
}

/** Screens each result once, in order, however many turns repeat it. `prepare` runs before any that is new. */
export async function screenResults<R extends ReportedResult>(
  gate: Gate,
  session: Session,
  reports: R[],
  offers: Offer[],
  prepare: () => Promise<void>,
): Promise<[R, ShownResult][]> {
  const cache = showings(gate);
  const counts = new Map<string, number>();
  const keyed = reports.map((report) => {
    const same = keyOf(session.id, matchKeyOf(report.call), report.failed, report.content);
    // A model can make one call twice under one id, and get the same answer.
    counts.set(same, (counts.get(same) ?? 0) + 1);
    return { report, key: `${same}.${counts.get(same)}` };
  });
  const unknown = keyed.map(({ key }) => key).filter((key) => !cache.has(key));
  const stored = await storedVerdicts<ShownResult>(gate.store, session, unknown);
  if (stored.size < unknown.length) await prepare();

  const shown: [R, ShownResult][] = [];
  for (const { report, key } of keyed) {
    const known = cache.get(key);
    const shownResult = known ?? stored.get(key) ?? (await admitResult(gate, session, key, report, offers));
    if (!known) cache.set(key, shownResult);
    shown.push([report, shownResult]);
  }
  return shown;
}
