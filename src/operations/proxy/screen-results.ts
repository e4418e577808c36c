import { explainMismatches } from '../../policy/arguments/json-schema.js';
import { asObject } from '../../policy/arguments/read.js';
import type { CallError } from '../../policy/call/call.js';
import { textOf, type Json } from '../../policy/values/json.js';
import { withoutMedia } from '../../policy/context/media.js';
import { hasEffect } from '../../policy/policy.js';
import { callError } from '../../policy/call/refusals.js';
import { excerpt } from '../../policy/values/suggest.js';
import { screenResult, withheld, type Screening } from '../../screening/result.js';
import { scanResult } from '../../screening/scan.js';
import { untilFresh, type CallRow, type Screened } from '../../store/calls/calls.js';
import { addLabels, labelsOf } from '../../store/sessions/labels.js';
import { endCall, rememberResult } from '../../store/calls/end-call.js';
import { storedVerdicts, storeVerdict, type Proposal } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import { withVouches } from '../../screening/vouching.js';
import { vouchedAmong } from '../../store/sessions/vouches.js';
import { addSource, plantedAmong, trustedAmong, userWords } from '../../store/sessions/provenance.js';
import type { Tx } from '../../store/store.js';
import { clearStreaks, countFailure } from '../../store/limits/loop-breaker.js';
import type { Gate } from '../gate.js';
import { callAnswered, matchKeyOf } from './handed-calls.js';
import { keyOf, memory } from './cache.js';
import { resolveName, type Offer } from './offered-tools.js';
import { viewOf } from '../calls/view.js';

/** What a client says that a tool returned. */
export interface ReportedResult {
  /** The call that it answers in the conversation. A result that answers none has only an id. */
  call: Omit<Proposal, 'rest'>;
  /** As it was sent, which tells it from any other. */
  content: Json;
  failed: boolean;
  /** As result rules see it. */
  value(): Json;
}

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

async function screen(
  gate: Gate,
  session: Session,
  name: string,
  report: ReportedResult,
  call?: CallRow,
): Promise<Screening> {
  const { store } = gate;
  const policy = gate.policies.current;
  const tool = policy.tools.get(name);
  const value = report.failed ? { error: report.value() } : report.value();
  if (!tool) {
    const [action, rule] = [policy.manifest.defaults.result_policy.discovered, 'defaults.result_policy'];
    if (action === 'blocked' || action === 'dual_llm') return withheld(value, rule);
    const flags = await scanResult(policy.manifest, textOf(withoutMedia(value)));
    return {
      screened: { value, trust: 'untrusted', flags },
      labels: action === 'sensitive' ? ['untrusted', action] : ['untrusted'],
      rule,
    };
  }

  const mismatches = report.failed ? [] : (tool.checkResult?.(value) ?? []);
  if (mismatches.length > 0) return withheld(value, 'output_schema', explainMismatches(mismatches));
  const sent = asObject(report.call.args);
  const args = call?.args ?? (sent.ok ? sent.args : {});
  const screening = await screenResult({
    policy,
    tool,
    value,
    labels: await labelsOf(store, session.rootId),
    setting: () =>
      Promise.resolve({ caller: session, args, now: Date.now(), values: call?.basis?.facts ?? {} }),
    trusted: (values) => trustedAmong(store, session, values),
    vouched: (asked) => vouchedAmong(store, session, asked),
    request: report.failed ? undefined : () => userWords(store, session),
  });
  if (call?.state === 'released' && !report.failed)
    return withVouches(screening, tool, { caller: session, args }, (values) =>
      plantedAmong(store, session, values),
    );
  const { screened, labels } = screening;
  if (call || screened.trust === 'blocked' || screened.trust === 'dual_llm') return screening;
  // Nobody checked the call, so a rule that trusts its tool has nothing to stand on.
  return {
    ...screening,
    screened: { ...screened, trust: 'untrusted' },
    labels: [...new Set(['untrusted' as const, ...labels])],
  };
}

function errorFor({ screened, rule }: Screening): CallError | undefined {
  if (screened.trust !== 'blocked') return undefined;
  return rule === 'output_schema'
    ? callError(
        'invalid_result',
        "The tool ran, but its result is withheld: it does not fit the tool's result schema.",
      )
    : callError('result_withheld', 'The tool ran, but policy withholds its result.', { rule });
}

async function conclude(
  gate: Gate,
  tx: Tx,
  session: Session,
  call: CallRow,
  failed: boolean,
  screening: Screening,
): Promise<void> {
  const { screened, labels, vouches, rule, problem } = screening;
  const unusable = rule === 'output_schema' && !hasEffect({ sideEffect: call.sideEffect ?? 'write' });
  const ended = await endCall(tx, call, {
    state: failed || unusable ? 'failed' : 'succeeded',
    changes: {
      error: failed
        ? callError('tool_error', 'The client reported that the tool failed.')
        : errorFor(screening),
      fault: problem,
      result: screened,
    },
    labels,
    vouches,
    data: {
      reported_by: 'client',
      result_rule: rule,
      flags: screened.flags.length > 0 ? screened.flags : undefined,
    },
  });
  if (ended.state === 'failed') await countFailure(tx, ended, gate.policies.current.manifest.loop_breaker);
  else await clearStreaks(tx, ended);
  // An error often quotes its input, so it vouches for nothing.
  if (!failed) await rememberResult(tx, session, ended, screened);
}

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
  tx.audit({
    event: released ? 'result_resent' : 'result_unreleased',
    callId: released ? id : undefined,
    sessionId: session.id,
    principalId: session.principal.id,
    tool,
    rule,
    data: { trust: screened.trust, labels, flags: screened.flags, reason },
  });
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
    const screening = await screen(gate, session, report.call.name && source, report, call);
    const { trust, flags, summary, visible } = screening.screened;
    const shownResult: ShownResult = {
      trust,
      flags,
      summary,
      stripped: visible !== undefined || undefined,
      source,
      callId: call?.id ?? (excerpt(report.call.id) || 'none'),
      error: errorFor(screening),
      notes: call && viewOf(call, 'session').warnings,
    };
    return store.transact(async (tx) => {
      if (!(await storeVerdict(tx, session, key, shownResult)))
        return (await storedVerdicts<ShownResult>(tx, session, [key])).get(key) ?? shownResult;
      if (call?.state === 'released') await conclude(gate, tx, session, call, report.failed, screening);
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
