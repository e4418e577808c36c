import { masked } from '../../config/known-secrets.js';
import { Checked } from '../../dispatch/checked.js';
import { send, type Answer } from '../../dispatch/dispatch.js';
import { pausePoint } from '../../dispatch/door.js';
import { describeMoves, movesAmong } from '../../policy/call/binding.js';
import { asRetryable, callError } from '../../policy/call/refusals.js';
import { LookupError } from '../../policy/decide/judge.js';
import type { CallRow, Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import type { Ending } from '../../store/calls/end-call.js';
import { phaseOf } from '../../store/calls/phase.js';
import { addWritten, plantedIn } from '../../store/sessions/provenance.js';
import type { Tx } from '../../store/store.js';
import { wholeAnswer } from '../../tools/outcome.js';
import type { Dependencies } from '../dependencies.js';
import { checkAgain } from '../judge/admit.js';
import { lookupLimit, LONGEST_PAUSE_MS, waitInLine, waitOut, type Progress } from '../wait.js';
import { attempt, canSettle, LOST, pause, UNCLAIMED, untilLost, waitAfter, type Attempt } from './attempt.js';
import { endingOf, recordOutcome, reconcile } from './outcome.js';
import { lookAfterEffect, prepareUndo } from './undo-input.js';

/** A verdict older than this is made afresh before anything is dispatched. */
const FRESH_MS = 10_000;
const NO_WAY_BACK = 'What it takes to undo this call could not be looked up, so it was not made.';
const NO_EFFECT = 'The call was interrupted, and the tool confirms that it had no effect.';

/** In one of the tool's slots, and on a verdict that still holds. Otherwise, the call as a new verdict leaves it. */
async function whenReady(deps: Dependencies, context: CallContext): Promise<Checked | Progress> {
  const { policies, slots } = deps;
  const tool = policies.current.tools.get(context.call.tool);
  if (!tool || tool.unavailable || context.disabled) return checkAgain(deps, context);
  await slots.take(tool, context.session);
  const check = async (call: CallRow): Promise<Checked | undefined> => {
    const fresh = phaseOf(call).is === 'cleared' && Date.now() - Number(call.checkedAt) <= FRESH_MS;
    // The step was chosen, and given its time, for the tool as it was.
    const same =
      call.policyVersion === policies.current.version && call.fingerprint === context.call.fingerprint;
    const checked =
      fresh && same && (await Checked.of(deps, { ...context, call }, 'run', [policies.current]));
    return checked instanceof Checked ? checked : undefined;
  };
  const checked = await check(context.call);
  if (checked) return checked;
  const call = await checkAgain(deps, context);
  return (call.afterMs === undefined && (await check(call))) || call;
}

/** A read needs no claim: after a crash it is simply made again. */
export async function read(deps: Dependencies, context: CallContext): Promise<Progress> {
  if (context.call.state !== 'ready' || context.call.sideEffect !== 'read') return context.call;
  const checked = await whenReady(deps, context);
  if (!(checked instanceof Checked)) return checked;
  await pausePoint('checked', checked);
  const { call } = checked;
  let answer = await send(deps, checked);
  // Most often a kept-alive connection that the other side had just closed.
  if (answer.kind === 'unknown' && answer.code === 'unavailable' && answer.retryAfterMs === undefined)
    answer = await send(deps, checked);
  const waiting =
    'code' in answer && (await waitOut(deps, call, waitAfter(checked, answer), { checkedAt: undefined }));
  return waiting || recordOutcome(deps, checked.subject, await endingOf(deps, checked, answer));
}

/** Has the effect at most once, however often it is itself run. */
export async function execute(deps: Dependencies, context: CallContext): Promise<Progress> {
  if (context.call.state === 'executing') return resume(deps, context);
  if (context.call.state !== 'ready' || context.call.sideEffect === 'read') return context.call;
  const checked = await whenReady(deps, context);
  if (!(checked instanceof Checked)) return checked;
  const { call, invocation } = checked;
  const { session, labels, args, tool } = invocation;
  const planted = labels.untrusted && (await plantedIn(deps.store, session, args));
  let undo: Changes;
  try {
    undo = await prepareUndo(deps, invocation);
  } catch (error) {
    if (!(error instanceof LookupError)) throw error;
    const { subject, message, outage } = error;
    const fault = masked(deps, `${subject}: ${message}`);
    const wait = { ...outage, cause: fault, limitMs: lookupLimit(call, tool), since: context.loadedAt };
    const waiting = outage && (await waitOut(deps, call, wait, UNCLAIMED.run));
    if (waiting) return waiting;
    const refusal = callError('unavailable', NO_WAY_BACK);
    const changes = { error: outage ? asRetryable(refusal, outage.retryAfterMs) : refusal, fault };
    return recordOutcome(deps, checked.subject, { state: 'failed', changes });
  }
  const alongside = async (tx: Tx): Promise<Changes> => {
    await addWritten(tx, session, planted, { call: call.id, tool: call.tool });
    return { ...undo, executedAt: new Date(), fault: undefined };
  };
  return tryOnce(deps, checked, { alongside });
}

/** Goes on from an attempt whose outcome is not known: its answer was lost, or its worker was. */
async function resume(deps: Dependencies, context: CallContext): Promise<Progress> {
  const { call, disabled } = context;
  const { policies, slots } = deps;
  const recorded = await policies.at(call.policyVersion ?? '');
  const checked = await Checked.of(deps, context, 'run', [policies.current, recorded]);
  const tool = checked instanceof Checked ? checked.invocation.tool : undefined;
  if (checked instanceof Checked && tool) {
    await slots.take(tool, context.session);
    const inTime = Date.now() - (call.delay?.outageAt ?? Date.now()) <= tool.outageMs + LONGEST_PAUSE_MS;
    if (canSettle(checked) || (tool.idempotent && !disabled && inTime))
      return tryOnce(deps, checked, { again: true });
  }

  const afterMs = Math.min(untilLost(deps, call), LONGEST_PAUSE_MS);
  if (afterMs > 0)
    return waitInLine(deps, call, 'an attempt whose worker fell silent may still be at work', { afterMs });
  const silence = 'The tool did not answer.';
  if (checked instanceof Checked) {
    const cause = call.delay?.outageAt === undefined ? undefined : call.fault;
    const note = disabled && tool?.idempotent ? `${disabled} The tool had not answered.` : cause && silence;
    return giveUp(deps, checked, { ...LOST, note: note ?? LOST.note, detail: cause ?? LOST.detail });
  }
  const moved = describeMoves(movesAmong(checked));
  const fault = masked(
    deps,
    `the tool has changed since it was dispatched${moved && `: its target moved ${moved}`}`,
  );
  const error = callError('in_doubt', `${silence} It is not known whether the call took effect.`);
  return recordOutcome(deps, context, { state: 'in_doubt', changes: { error, fault } });
}

/** Makes an attempt and records how it ended, unless the call is to wait for another. */
async function tryOnce(deps: Dependencies, unclaimed: Checked, how: Attempt): Promise<Progress> {
  const inputs = { preview: unclaimed.call.preview?.value };
  const made = await attempt(deps, unclaimed, { ...how, inputs });
  if ('waiting' in made) return made.waiting;
  const { checked } = made;
  let { answer } = made;
  if (answer.kind === 'unknown') return giveUp(deps, checked, answer);
  // After a second attempt, or a worker's long stall, the effect may be much older than the answer.
  const prompt = !how.again && Date.now() < Number(checked.call.leaseUntil) && checked.call.undo?.watched;
  const result =
    answer.kind === 'done' ? wholeAnswer(answer) : answer.kind === 'unreadable' ? answer.untrimmed : null;
  const looking = prompt && answer.kind !== 'failed' && lookAfterEffect(deps, checked, result ?? null);
  if (answer.kind === 'unreadable' && answer.cutOff) answer = (await recoverAnswer(deps, checked)) ?? answer;
  const [ending, seen] = await Promise.all([endingOf(deps, checked, answer), looking]);
  return recordOutcome(deps, checked.subject, { ...ending, changes: { ...ending.changes, ...seen } });
}

/** The effect happened, and its answer was cut off. Asking again under the same key cannot repeat it. */
async function recoverAnswer(deps: Dependencies, checked: Checked): Promise<Answer | undefined> {
  const { call, invocation } = checked;
  const again =
    invocation.tool.idempotent &&
    (await send(deps, checked, { attempt: call.attempt, preview: call.preview?.value }));
  if (again && again.kind === 'done') return again;
  const finding = await reconcile(deps, invocation);
  return finding.outcome === 'succeeded' && finding.answer.value !== null ? finding.answer : undefined;
}

/** Nothing more is sent. The `reconcile` hook may know what happened; otherwise the call is in doubt. */
async function giveUp(deps: Dependencies, checked: Checked, doubt: Answer): Promise<Progress> {
  const { call, invocation } = checked;
  const finding = await reconcile(deps, invocation);
  if (finding.outcome === 'unknown') {
    const outage = finding.outage && { ...finding.outage, limitMs: invocation.tool.outageMs };
    const waiting = outage && (await pause(deps, call, outage, { leaseUntil: new Date() }));
    return waiting ?? recordOutcome(deps, checked.subject, await endingOf(deps, checked, doubt));
  }
  const error = callError('not_executed', NO_EFFECT);
  const ending: Ending =
    finding.outcome === 'failed'
      ? { state: 'failed', changes: { error } }
      : await endingOf(deps, checked, finding.answer);
  return recordOutcome(deps, checked.subject, { ...ending, data: { ...ending.data, reconciled: true } });
}
