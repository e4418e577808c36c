import { masked, redactorFor } from '../../config/known-secrets.js';
import { asObject } from '../../policy/arguments/read.js';
import { callError } from '../../policy/call/refusals.js';
import { offSchema } from '../../policy/context/classify-result.js';
import { withoutMedia } from '../../policy/context/media.js';
import { textOf, type Json } from '../../policy/values/json.js';
import { endingFor, screenResult, withheld, type Screening, withVouches } from '../../screening/result.js';
import { scanResult } from '../../screening/scan.js';
import type { CallRow } from '../../store/calls/calls.js';
import { conclude } from '../../store/calls/end-call.js';
import type { Proposal } from '../../store/calls/proxied.js';
import { labelsOf } from '../../store/sessions/labels.js';
import { plantedAmong, trustedAmong, userWords } from '../../store/sessions/provenance.js';
import type { Session } from '../../store/sessions/sessions.js';
import { vouchedAmong } from '../../store/sessions/vouches.js';
import type { Tx } from '../../store/store.js';
import type { Gate } from '../gate.js';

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

/** Screens what a client reports of the tool `name`. `call` is the one that was released for it, if any was. */
export async function screenReport(
  gate: Gate,
  session: Session,
  name: string,
  report: ReportedResult,
  call?: CallRow,
): Promise<Screening> {
  const { store } = gate;
  const policy = gate.policies.current;
  const tool = policy.tools.get(name);
  const value = masked(gate, report.failed ? { error: report.value() } : report.value());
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

  const mismatch = !report.failed && offSchema(tool, value, true);
  if (mismatch) return withheld(value, 'output_schema', mismatch);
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

/** Ends a released call as its client reports, in the way that a worker would have. */
export function concludeReported(
  tx: Tx,
  gate: Gate,
  session: Session,
  call: CallRow,
  failed: boolean,
  screening: Screening,
): Promise<CallRow> {
  const policy = gate.policies.current;
  const { state, changes, data, ...rest } = endingFor(call, screening, redactorFor(gate, policy));
  const error = failed ? callError('tool_error', 'The client reported that the tool failed.') : changes.error;
  const ending = { ...rest, changes: { ...changes, error }, data: { reported_by: 'client', ...data } };
  return conclude(
    tx,
    policy,
    { call, session, hasStreaks: true },
    { ...ending, state: failed ? 'failed' : state },
  );
}
