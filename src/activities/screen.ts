import { looksInternal } from '../guards/internals.js';
import { LookupError } from '../policy/decide/judge.js';
import { isObject, type Json } from '../policy/values/json.js';
import { callError } from '../policy/call/refusals.js';
import { screenResult, type Screening, withVouches } from '../screening/result.js';
import { plantedAmong, trustedAmong, userWords } from '../store/sessions/provenance.js';
import { vouchedAmong } from '../store/sessions/vouches.js';
import { problemOf, type Outcome } from '../tools/outcome.js';
import { keepTrying } from './wait.js';
import type { Dependencies } from './dependencies.js';
import { lookUpFacts } from '../dispatch/facts.js';
import { masked, redactorFor } from '../config/known-secrets.js';
import type { ToolInvocation } from '../dispatch/checked.js';
import { storedSecrets } from '../dispatch/credentials.js';
import type { Masked } from '../masking/redactor.js';
import type { Failure } from './judgement.js';

const MAX_MESSAGE_LENGTH = 1000;

/** The least time that the ledger is waited for. An answer that is in hand cannot be recorded without it anyway. */
const LEDGER_MS = 60_000;

/**
 * Previews and error texts are screened like results. Only a result is worth a dual LLM's time; the others are withheld.
 * What is withheld stays so, so a fact that the rules read is waited for, up to `factLimitMs`.
 */
export async function screen(
  deps: Dependencies,
  invocation: ToolInvocation,
  value: Masked<Json>,
  kind: 'result' | 'aside',
  factLimitMs = 0,
): Promise<Screening> {
  const { policy, tool, labels, session, args } = invocation;
  const patiently = <T>(work: () => Promise<T>): Promise<T> =>
    keepTrying(deps, work, (error) =>
      error instanceof LookupError
        ? error.outage && { ...error.outage, limitMs: factLimitMs }
        : { limitMs: kind === 'result' ? Math.max(LEDGER_MS, tool.outageMs) : LEDGER_MS },
    );
  let screening = await screenResult({
    policy,
    tool,
    value,
    labels,
    setting: async () => ({
      caller: session,
      args,
      values: await patiently(() => lookUpFacts(deps, invocation, tool.reads.result)),
      now: Date.now(),
    }),
    trusted: (values) => patiently(() => trustedAmong(deps.store, session, values)),
    vouched: (asked) => patiently(() => vouchedAmong(deps.store, session, asked)),
    request: kind === 'result' ? () => patiently(() => userWords(deps.store, session)) : undefined,
  });
  if (kind === 'result')
    screening = await withVouches(screening, tool, { caller: session, args }, (values) =>
      patiently(() => plantedAmong(deps.store, session, values)),
    );
  if (screening.problem === undefined) return screening;
  // A rule that failed may quote a fact.
  const redact = redactorFor(deps, policy, await patiently(() => storedSecrets(deps, policy, session)));
  return { ...screening, problem: redact(screening.problem) };
}

/** Splits what went wrong into what the model may hear and what only an operator sees. */
export async function explainFailure(
  deps: Dependencies,
  invocation: ToolInvocation,
  outcome: Exclude<Outcome, { kind: 'done' }>,
): Promise<Failure> {
  const details = { error_id: invocation.callId };
  const fault = masked(deps, problemOf(outcome));
  if (outcome.kind === 'unreadable')
    return {
      error: callError('tool_error', `The tool's answer cannot be used: ${outcome.reason}.`, details),
      fault,
      labels: [],
    };

  const { code, said, note = 'The tool failed.' } = outcome;
  const sayable = said !== undefined && said.length <= MAX_MESSAGE_LENGTH && !looksInternal(said);
  const screening = sayable
    ? await screen(deps, invocation, masked<Json>(deps, { error: said }), 'aside')
    : undefined;
  // An error message is not wrapped as evidence, so one that reads like an instruction is not passed on at all.
  if (!screening || screening.screened.trust === 'blocked' || screening.screened.flags.length > 0) {
    return { error: callError(code, note, details), fault, labels: [] };
  }
  const { visible } = screening.screened;
  const shown = isObject(visible) && typeof visible.error === 'string' ? visible.error : said;
  return {
    error: callError(code, `The tool said: ${shown}`, { ...details, trust: screening.screened.trust }),
    fault,
    labels: screening.labels,
  };
}
