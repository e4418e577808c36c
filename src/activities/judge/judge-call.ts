import { bindingOf } from '../../policy/call/binding.js';
import { toolFor } from '../../policy/decide/decide.js';
import type { Decision, Question } from '../../policy/decide/decision.js';
import type { Json, JsonObject } from '../../policy/values/json.js';
import { judge, LookupError, untouched } from '../../policy/decide/judge.js';
import { hasEffect, isAboveDraft } from '../../policy/policy.js';
import type { Screening } from '../../screening/result.js';
import { lockLevels } from '../../store/limits/allowances.js';
import type { CallContext } from '../../store/calls/context.js';
import { originsOf, plantedIn, trustedAmong } from '../../store/sessions/provenance.js';
import { vouchedAmong } from '../../store/sessions/vouches.js';
import { realPathsOf } from '../../tools/real-path.js';
import { lookupLimit, waitOut, type Progress } from '../wait.js';
import type { Dependencies } from '../dependencies.js';
import { lookUpFacts } from '../../dispatch/facts.js';
import { redactorFor } from '../../config/known-secrets.js';
import { storedSecrets } from '../../dispatch/credentials.js';
import { askTool } from '../../dispatch/dispatch.js';
import type { Redactor } from '../../masking/redactor.js';
import { outageIn } from '../../tools/outcome.js';
import type { CallJudgement, PreviewFailure } from '../judgement.js';
import { explainFailure, screen } from '../screen.js';
import { waitForAccount } from './account.js';

class PreviewFailed extends Error {
  constructor(readonly failure: PreviewFailure) {
    super(failure.fault);
  }
}

export function mayAsk(decision: Decision): boolean {
  if (decision.verdict === 'deny') return false;
  return (
    decision.verdict === 'require_approval' ||
    decision.draws.some(({ onExceed }) => onExceed === 'require_approval')
  );
}

/** Judges `args` for a call against today's policy and facts, and previews it. It writes nothing. */
export async function judgeCall(
  deps: Dependencies,
  { call, session, labels, disabled }: CallContext,
  args: unknown,
): Promise<CallJudgement | PreviewFailure> {
  const { store } = deps;
  const policy = deps.policies.current;
  const question: Question = {
    caller: session,
    tool: call.tool,
    args,
    uncertain: call.request.uncertain,
    mode: call.mode,
    schema: call.request.schema,
    labels,
    disabled,
    now: Date.now(),
  };
  const tool = toolFor(policy, question);
  const subject = { policy, session, callId: call.id, tool };

  const factsFor = async (
    names: Iterable<string>,
    converted: JsonObject,
    known?: JsonObject,
  ): Promise<JsonObject> => {
    if (tool) await deps.slots.take(tool, session);
    return lookUpFacts(deps, { ...subject, args: converted }, names, known);
  };

  let preview: Screening | undefined;
  const previewOf = async (converted: JsonObject): Promise<Json> => {
    if (preview || !tool?.preview) return preview?.screened.value ?? null;
    const invocation = { ...subject, tool, labels, args: converted };
    await deps.slots.take(tool, session);
    const outcome = await askTool(deps, invocation, 'preview');
    if (outcome.kind !== 'done') {
      const failure = await explainFailure(deps, invocation, outcome);
      throw new PreviewFailed({ ...failure, policy, tool, args: converted, outage: outageIn(outcome) });
    }
    const factLimitMs = Math.min(lookupLimit(call, tool), 60_000);
    preview = await screen(deps, invocation, outcome.value, 'aside', factLimitMs);
    return outcome.value;
  };

  try {
    const judgement = await judge(policy, question, {
      facts: factsFor,
      trusted: (values) => trustedAmong(store, session, values),
      vouched: (asked) => vouchedAmong(store, session, asked),
      realPaths: realPathsOf,
      // The counters are read under lock at the commit. This early look only keeps a call that is over a limit from previewing.
      levels: (draws) => (tool?.preview && !call.draws ? lockLevels(store, draws) : untouched(draws)),
      preview: previewOf,
    });
    const { decision } = judgement;
    // After the lookups, which may have minted a secret.
    const redactor = async (): Promise<Redactor> =>
      redactorFor(deps, policy, judgement.question.facts && (await storedSecrets(deps, policy, session)));
    if (decision.verdict === 'deny' || !tool) return { ...judgement, policy, tool, redact: await redactor() };
    if (call.dryRun || isAboveDraft(tool) || tool.shadow || decision.verdict === 'require_approval')
      await previewOf(decision.args);
    if (call.mode === 'client' && [...tool.reads.result].some((name) => policy.facts.has(name))) {
      // Its result will reach a gateway, which cannot look facts up. One that is missing then withholds the result.
      const { facts } = judgement.question;
      try {
        const more = await factsFor(tool.reads.result, decision.args, facts);
        judgement.question = { ...judgement.question, facts: { ...facts, ...more } };
      } catch (error) {
        if (!(error instanceof LookupError)) throw error;
      }
    }
    const provenance =
      mayAsk(decision) || call.askedAt ? await originsOf(store, session, decision.args) : undefined;
    const plants = call.mode === 'client' && labels.untrusted && hasEffect(tool);
    const planted = plants ? await plantedIn(store, session, decision.args) : undefined;
    const binding = bindingOf(tool, {
      args: decision.args,
      preview: preview?.screened.value,
      previewBy: tool.preview,
    });
    return { ...judgement, policy, tool, binding, redact: await redactor(), preview, provenance, planted };
  } catch (error) {
    if (error instanceof PreviewFailed) return error.failure;
    throw error;
  }
}

/**
 * Has the call wait if it lacks an account, or a fact or its preview could not be asked for. Undefined when there is a
 * verdict, or the time is up.
 */
export async function waitForLookup(
  deps: Dependencies,
  context: CallContext,
  judged: CallJudgement | PreviewFailure,
): Promise<Progress | undefined> {
  const connecting = await waitForAccount(deps, context, judged);
  if (connecting) return connecting;
  const { call, loadedAt } = context;
  const { outage, tool } = judged;
  if (!outage || !tool) return undefined;
  const cause =
    'fault' in judged
      ? `its preview: ${judged.fault}`
      : `${judged.lacking}: ${judged.decision.trace[0]?.problem}`;
  return waitOut(deps, call, { ...outage, cause, limitMs: lookupLimit(call, tool), since: loadedAt });
}
