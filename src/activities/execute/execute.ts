import { LookupError } from '../../policy/decide/judge.js';
import type { Action } from '../../policy/policy.js';
import { asRetryable, callError } from '../../policy/call/refusals.js';
import { describeMoves } from '../../policy/call/binding.js';
import { moveCall, type Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import type { Outcome } from '../../tools/outcome.js';
import { isApproved, lookupLimit, LONGEST_PAUSE_MS, waitInLine, waitOut, type Progress } from '../delay.js';
import type { Dependencies } from '../dependencies.js';
import { claim, claimAgain, untilLost, type Claim } from './claim.js';
import {
  currentDefinition,
  invocationOf,
  movesOf,
  recordedDefinition,
  type ToolInPolicy,
} from './definition.js';
import { holdBack } from './held-back.js';
import { invoke, problemOf, requestFor } from './invoke.js';
import { whenReady } from './ready.js';
import { reconcile } from './reconcile.js';
import { endingOf, pause, recordOutcome } from './record-outcome.js';
import { afterDoubt, LOST, mayResend, refusalLimit, wasSlow } from './resend.js';
import type { ToolInvocation } from './screen.js';

/** No attempt had an effect, so the call is judged and previewed again before the next. */
const UNCLAIMED: Changes = {
  state: 'ready',
  checkedAt: undefined,
  executedAt: undefined,
  leaseUntil: undefined,
  undoState: undefined,
};

/** Has the effect at most once, however often it is itself run. */
export async function execute(deps: Dependencies, context: CallContext): Promise<Progress> {
  const { call } = context;
  if (call.state === 'ready' && call.sideEffect !== 'read')
    return whenReady(deps, context, (...ready) => begin(deps, ...ready));
  return call.state === 'executing' ? resume(deps, context) : call;
}

/** An attempt for a call that has certainly had no effect so far. */
async function begin(
  deps: Dependencies,
  context: CallContext,
  invocation: ToolInvocation,
  run: Action,
): Promise<Progress> {
  let claimed: Claim;
  try {
    // Claim before dispatch: a crash after this line must read as "may have run".
    claimed = await claim(deps, context, invocation);
  } catch (error) {
    if (error instanceof LookupError) return withoutUndo(deps, context, invocation, error);
    throw error;
  }
  const outcome = await send(deps, invocation, run, claimed);
  return actOn(deps, { ...context, call: claimed.call }, invocation, run, outcome);
}

/** What the undo reads could not be had, so nothing runs. */
async function withoutUndo(
  deps: Dependencies,
  context: CallContext,
  { tool }: ToolInvocation,
  { subject, message, outage }: LookupError,
): Promise<Progress> {
  const { call, loadedAt: since } = context;
  const fault = `${subject}: ${message}`;
  const wait = outage && { ...outage, cause: fault, limitMs: lookupLimit(call, tool), since };
  const waiting = wait && (await waitOut(deps, call, wait, (tx) => moveCall(tx, call, UNCLAIMED)));
  if (waiting) return waiting;
  const refusal = callError(
    'unavailable',
    'What it takes to undo this call could not be looked up, so it was not made.',
  );
  const error = outage ? asRetryable(refusal, outage.retryAfterMs) : refusal;
  return recordOutcome(deps, context, { state: 'failed', changes: { error, fault } });
}

function send(
  deps: Dependencies,
  invocation: ToolInvocation,
  run: Action,
  { call, deadline }: Claim,
  fence?: true,
): Promise<Outcome> {
  const request = requestFor(invocation.tool, 'run', run);
  return invoke(deps, invocation, {
    ...request,
    deadline,
    fence,
    heldBack: fence ? undefined : holdBack(deps, call),
    attempt: call.attempt,
    preview: call.preview?.value,
  });
}

/** The tool as it was when the call was claimed, going where it went then. Otherwise, why there is none. */
async function claimedDefinition(deps: Dependencies, { call }: CallContext): Promise<ToolInPolicy | string> {
  let why = 'the tool has changed since it was dispatched';
  for (const defined of [currentDefinition(deps, call), await recordedDefinition(deps, call)]) {
    if (!defined || defined.tool.fingerprint !== call.fingerprint) continue;
    const moves = await movesOf(deps, call, defined.tool, ['run', 'reconcile']);
    if (moves.length === 0) return defined;
    why = `its target has moved since it was dispatched, ${describeMoves(moves)}`;
  }
  return why;
}

/** Goes on from an attempt whose outcome is not known: its answer was lost, or its worker was. */
async function resume(deps: Dependencies, context: CallContext): Promise<Progress> {
  const { call, disabled } = context;
  const defined = await claimedDefinition(deps, context);
  const run = typeof defined === 'string' ? undefined : defined.tool.run;
  const invocation = typeof defined === 'string' ? undefined : invocationOf(context, defined);
  if (invocation && run) {
    const { tool } = invocation;
    await deps.slots.take(tool);
    // A SQL write is never sent again blindly. Its key is looked up and fenced, and then the call is judged afresh.
    const fence = run.kind === 'sql' || undefined;
    const inTime = Date.now() - (call.delay?.outageAt ?? Date.now()) <= tool.outageMs + LONGEST_PAUSE_MS;
    if (fence || (tool.idempotent && !disabled && inTime)) {
      const claimed = await claimAgain(deps, call, tool, fence === true);
      const outcome = afterDoubt(await send(deps, invocation, run, claimed, fence));
      return actOn(deps, { ...context, call: claimed.call }, invocation, run, outcome);
    }
  }

  const leftMs = untilLost(deps, call);
  if (leftMs > 0)
    return waitInLine(deps, call, 'an attempt whose worker fell silent may still be at work', {
      afterMs: Math.min(leftMs, LONGEST_PAUSE_MS),
    });
  const cause =
    typeof defined === 'string' ? defined : call.delay?.outageAt === undefined ? undefined : call.fault;
  const note =
    disabled && invocation?.tool.idempotent
      ? `${disabled} The tool had not answered.`
      : cause && 'The tool did not answer.';
  const doubt = { ...LOST, note: note ?? LOST.note, detail: cause ?? LOST.detail };
  if (invocation) return giveUp(deps, context, invocation, doubt);
  const error = callError('in_doubt', `${doubt.note} It is not known whether the call took effect.`);
  return recordOutcome(deps, context, { state: 'in_doubt', changes: { error, fault: doubt.detail } });
}

/** Records how an attempt ended, or has the call wait for another. */
async function actOn(
  deps: Dependencies,
  context: CallContext,
  invocation: ToolInvocation,
  run: Action,
  outcome: Outcome,
): Promise<Progress> {
  const { call } = context;
  const { tool } = invocation;
  if (outcome.kind === 'failed' || outcome.kind === 'unknown') {
    const outage = { cause: problemOf(outcome), retryAfterMs: outcome.retryAfterMs };
    const waiting =
      outcome.kind === 'failed'
        ? await pause(
            deps,
            call,
            {
              ...outage,
              limitMs: refusalLimit(outcome, tool, isApproved(call)),
              slow: wasSlow(outcome),
            },
            UNCLAIMED,
          )
        : mayResend(tool.idempotent, run, outcome, call.attempt) &&
          (await pause(deps, call, { ...outage, limitMs: tool.outageMs }, { leaseUntil: new Date() }));
    if (waiting) return waiting;
    if (outcome.kind === 'unknown') return giveUp(deps, context, invocation, outcome);
  }
  const answer =
    (outcome.kind === 'unreadable' &&
      outcome.cutOff &&
      (await recoverAnswer(deps, context, invocation, run))) ||
    outcome;
  return recordOutcome(deps, context, await endingOf(deps, call, invocation, answer));
}

/** The effect happened, and its answer was cut off. Asking again under the same key cannot repeat it. */
async function recoverAnswer(
  deps: Dependencies,
  { call }: CallContext,
  invocation: ToolInvocation,
  run: Action,
): Promise<Outcome | undefined> {
  const { tool } = invocation;
  const again =
    tool.idempotent &&
    !(await holdBack(deps, call)(true)) &&
    (await send(deps, invocation, run, { call, deadline: Date.now() + tool.timeoutMs }));
  if (again && again.kind === 'done') return again;
  const finding = await reconcile(deps, invocation);
  return finding.outcome === 'succeeded' && finding.answer.kind === 'done' && finding.answer.value !== null
    ? finding.answer
    : undefined;
}

/** Nothing more is sent. The `reconcile` hook may know what happened; otherwise the call is in doubt. */
async function giveUp(
  deps: Dependencies,
  context: CallContext,
  invocation: ToolInvocation,
  doubt: Outcome,
): Promise<Progress> {
  const finding = await reconcile(deps, invocation);
  if (finding.outcome === 'unknown') {
    const outage = finding.outage && { ...finding.outage, limitMs: invocation.tool.outageMs };
    const waiting = outage && (await pause(deps, context.call, outage, { leaseUntil: new Date() }));
    return waiting ?? recordOutcome(deps, context, await endingOf(deps, context.call, invocation, doubt));
  }
  const error = callError(
    'not_executed',
    'The call was interrupted, and the tool confirms that it had no effect.',
  );
  const ending =
    finding.outcome === 'failed'
      ? ({ state: 'failed', changes: { error } } as const)
      : await endingOf(deps, context.call, invocation, finding.answer);
  return recordOutcome(deps, context, {
    ...ending,
    data: { ...('data' in ending && ending.data), reconciled: true },
  });
}
