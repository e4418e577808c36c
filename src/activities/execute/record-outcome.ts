import { explainMismatches } from '../../policy/arguments/json-schema.js';
import { isObject, type Json } from '../../policy/values/json.js';
import { MOVES } from '../../policy/call/lifecycle.js';
import { hasEffect } from '../../policy/policy.js';
import { asRetryable, callError } from '../../policy/call/refusals.js';
import { getCall, moveCall, type CallRow, type Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { endCall, rememberResult, type Ending } from '../../store/calls/end-call.js';
import { clearStreaks, countFailure } from '../../store/limits/loop-breaker.js';
import type { Outcome } from '../../tools/outcome.js';
import { isApproved, keepTrying, waitOut, type Outage, type Progress } from '../delay.js';
import type { Dependencies } from '../dependencies.js';
import { explainFailure, screen, type ToolInvocation } from './screen.js';
import { sealResult } from './undo-input.js';

const KEEP_TRYING_MS = 60_000;
/** How long a result waits for a fact that its rules read, when nobody approved the call. */
const RESULT_FACT_MS = 4200;

/**
 * Repeats a write that records what became of an attempt, on the call as it then stands. Giving up would lose the only
 * knowledge of it, and leave the call in doubt.
 */
export function persistently<T>(
  deps: Dependencies,
  call: CallRow,
  write: (latest: CallRow) => Promise<T>,
): Promise<T> {
  const limitMs = Math.max(KEEP_TRYING_MS, deps.policies.current.tools.get(call.tool)?.outageMs ?? 0);
  return keepTrying(
    deps,
    async (tries) => write(tries === 0 ? call : ((await getCall(deps.store, call.id)) ?? call)),
    () => ({ limitMs }),
  );
}

/**
 * Like `waitOut`, for a worker that knows how its attempt ended: that must not be lost to a blip in the ledger. Undefined
 * when there is no waiting, because the time is up or the attempt was given up for lost; what it knows is then recorded.
 */
export function pause(
  deps: Dependencies,
  call: CallRow,
  outage: Outage,
  changes: Changes,
): Promise<Progress | undefined> {
  return persistently(deps, call, async (latest) => {
    if (latest.revision === call.revision)
      return waitOut(deps, call, outage, (tx) => moveCall(tx, call, changes));
    return latest.state === 'in_doubt' || latest.undoState === 'in_doubt' ? undefined : latest;
  });
}

/** An upstream MCP tool's output schema describes the structured part of its result. */
function offSchema({ tool }: ToolInvocation, value: Json): string | undefined {
  const subject = tool.run?.kind === 'mcp' && isObject(value) ? (value.structuredContent ?? null) : value;
  const mismatches = tool.checkResult?.(subject) ?? [];
  return mismatches.length > 0 ? explainMismatches(mismatches) : undefined;
}

/** How a dispatch ends its call. An effect counts as executed whatever is wrong with its result. */
export async function endingOf(
  deps: Dependencies,
  call: CallRow,
  invocation: ToolInvocation,
  outcome: Outcome,
): Promise<Ending> {
  const { tool, callId } = invocation;
  if (
    outcome.kind === 'failed' ||
    outcome.kind === 'unknown' ||
    (outcome.kind === 'unreadable' && !hasEffect(tool))
  ) {
    const { error, fault, labels } = await explainFailure(deps, invocation, outcome);
    if (outcome.kind !== 'unknown' || !hasEffect(tool))
      return {
        state: 'failed',
        changes: {
          error:
            outcome.kind !== 'unreadable' && outcome.outage
              ? asRetryable(error, outcome.retryAfterMs)
              : error,
          fault,
        },
        labels,
      };
    const doubt = callError('in_doubt', `${error.message} It is not known whether the call took effect.`, {
      ...error.details,
      cause: outcome.code,
    });
    return { state: 'in_doubt', changes: { error: doubt, fault }, labels };
  }

  const value = outcome.kind === 'done' ? outcome.value : null;
  const undoResult =
    call.undo && outcome.untrimmed !== undefined ? sealResult(deps, callId, outcome.untrimmed) : undefined;
  const fault = outcome.kind === 'done' ? offSchema(invocation, value) : outcome.reason;
  if (fault !== undefined) {
    const why = outcome.kind === 'done' ? "it does not fit the tool's result schema" : fault;
    const error = callError('invalid_result', `The tool ran, but its result is withheld: ${why}.`, {
      error_id: callId,
    });
    return {
      state: hasEffect(tool) ? 'succeeded' : 'failed',
      changes: { error, fault, undoResult, result: { value, trust: 'blocked', flags: [] } },
    };
  }

  const factLimitMs = Math.min(tool.outageMs, isApproved(call) ? 5 * 60_000 : RESULT_FACT_MS);
  const { screened, labels, vouches, rule, problem } = await screen(
    deps,
    invocation,
    value,
    'result',
    factLimitMs,
  );
  const error =
    screened.trust === 'blocked'
      ? callError('result_withheld', 'The tool ran, but policy withholds its result.', { rule })
      : undefined;
  const data = { result_rule: rule, flags: screened.flags.length > 0 ? screened.flags : undefined };
  return {
    state: 'succeeded',
    changes: { error, fault: problem, undoResult, result: screened },
    labels,
    vouches,
    data,
  };
}

/** Commits an ending. The labels are in the same transaction, so they are stored before anyone can see the result. */
export function recordOutcome(deps: Dependencies, context: CallContext, ending: Ending): Promise<CallRow> {
  const { store, policies } = deps;
  return persistently(deps, context.call, async (call) => {
    // Once something else has moved the call, only two kinds of news are worth anything: that the effect did happen, and
    // that the last attempt, which was given up for lost, had none.
    const overtaken = call.revision !== context.call.revision;
    const wanted =
      ending.state === 'succeeded'
        ? call.state !== 'succeeded' && MOVES[call.state].includes('succeeded')
        : ending.state === 'failed' && call.state === 'in_doubt' && call.attempt === context.call.attempt;
    if (overtaken && !wanted) return call;
    return store.transact(async (tx) => {
      const ended = await endCall(
        tx,
        call,
        overtaken ? { ...ending, data: { ...ending.data, late: true } } : ending,
      );
      if (ended.state !== 'succeeded') await countFailure(tx, ended, policies.current.manifest.loop_breaker);
      else if (context.hasStreaks) await clearStreaks(tx, ended);
      if (ended.result) await rememberResult(tx, context.session, ended, ended.result);
      return ended;
    });
  });
}
