import { Context } from '@temporalio/activity';
import { ApplicationFailure } from '@temporalio/common';
import { getCall, untilFresh } from '../store/calls/calls.js';
import { loadCallContext, type CallContext } from '../store/calls/context.js';
import { traceStep } from '../telemetry/tracing.js';
import { describeError } from '../tools/outcome.js';
import type { Next, Ticket } from '../workflows/messages.js';
import { waitInLine, type Progress } from './wait.js';
import type { Dependencies } from './dependencies.js';
import { NoSlot } from '../dispatch/slots.js';
import { describeTally } from '../policy/decide/voting.js';
import { statusOf } from '../policy/call/lifecycle.js';
import { summaryOf } from '../masking/summary.js';
import { phaseOf } from '../store/calls/phase.js';

/** Temporal keeps a local activity alive for 30 minutes at most, and then starts it again. */
const LONGEST_LOCAL_READ_MS = 10 * 60_000;

const until = (time: string | undefined): number => Math.max(1, Date.parse(time ?? '') - Date.now());

/** One line for the Temporal UI. A value that is not `safe` is left out, and the rest is redacted. */
function summarize({ tool, state, rule, error, approval, result }: Progress): string {
  const voters =
    approval?.votes.map(
      ({ approver, verdict }) => `${verdict === 'approve' ? 'approved' : 'rejected'} by ${approver}`,
    ) ?? [];
  const asking = state === 'pending_approval' && approval && describeTally(approval);
  const value =
    result &&
    (result.trust === 'safe' ? JSON.stringify(summaryOf(result.value, 200)) : `${result.trust} result`);
  const parts = [
    error?.code !== state && error?.code,
    rule && `rule ${rule}`,
    asking,
    ...voters,
    value,
  ].filter(Boolean);
  return `${tool} ${statusOf(state)}${parts.length > 0 ? `: ${parts.join('; ')}` : ''}`;
}

/** Reads from a call's state what its workflow does next. */
function nextFor({ policies }: Dependencies, call: Progress): Next {
  const { state, afterMs } = call;
  const phase = phaseOf(call);
  const timeoutMs = policies.current.tools.get(call.tool)?.timeoutMs ?? 30_000;
  switch (phase.is) {
    case 'asking': {
      const { escalation, expires_at: expiresAt } = phase.approval;
      const escalatesInMs = escalation && !escalation.done ? until(escalation.at) : undefined;
      return { step: 'approval', summary: summarize(call), expiresInMs: until(expiresAt), escalatesInMs };
    }
    case 'connecting': {
      const summary = `${call.tool} waits for its ${phase.account.service} account to be connected`;
      return { step: 'connect', summary, expiresInMs: Math.max(1, phase.account.expiresAt - Date.now()) };
    }
    case 'judging':
      // With no pause, a proposal is being executed, by a workflow of its own.
      return afterMs === undefined
        ? { step: 'done', status: 'previewed', summary: `${call.tool} previewed` }
        : { step: 'admit', afterMs };
    case 'checking':
      return { step: 'check', afterMs };
    case 'cleared':
    case 'sending':
    case 'unanswered':
      if (call.sideEffect !== 'read') return { step: 'effect', timeoutMs, afterMs };
      return { step: 'read', timeoutMs, afterMs, long: timeoutMs > LONGEST_LOCAL_READ_MS || undefined };
    default:
      return { step: 'done', status: state, summary: summarize(call) };
  }
}

export type Step = (deps: Dependencies, context: CallContext) => Promise<Progress | undefined>;

/** A step that may hold a tool's answer gets this long to commit it, once its worker has stood aside. */
const HOLD_ANSWER_MS = 12_000;
const ALERT_AT_ATTEMPT = 6;
const BEAT_MS = 2000;

/** Tells Temporal that this worker is alive for as long as `work` runs. A local activity has no need to. */
async function beating<T>(work: () => Promise<T>): Promise<T> {
  const context = Context.current();
  if (context.info.isLocal) return work();
  const timer = setInterval(() => context.heartbeat(), BEAT_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}

/** Anyone who can reach Temporal can start a workflow. Only Toolgate can make its ticket. */
export function checkTicket({ store }: Dependencies, ticket: Partial<Ticket> | undefined): void {
  if (typeof ticket?.id === 'string' && store.keyring.verifyProof(ticket.proof, ticket.id, ticket.id)) return;
  throw ApplicationFailure.nonRetryable(
    'The workflow was not started by Toolgate: its input has no valid proof.',
    'BadProof',
  );
}

/** Runs one activity's work for a call: with heartbeats, handed over if this worker loses Postgres, and never failing in silence. */
export function supervised<T>(deps: Dependencies, callId: string, work: () => Promise<T>): Promise<T> {
  const { attempt, isLocal } = Context.current().info;
  const report = async (error: unknown): Promise<void> => {
    const call = await getCall(deps.store, callId);
    const cause = `a step keeps failing: ${describeError(error)}`;
    if (call) await waitInLine(deps, call, cause, { alertAfterMs: 0 });
  };
  return beating(() =>
    deps.health.run(isLocal ? 0 : HOLD_ANSWER_MS, () =>
      untilFresh(work).catch(async (error: unknown) => {
        // If it is the ledger that is away, this fails too, and /readyz and the log tell of it.
        if (attempt >= ALERT_AT_ATTEMPT) await report(error).catch(() => undefined);
        throw error;
      }),
    ),
  );
}

async function takeStep(deps: Dependencies, id: string, step: Step): Promise<Progress | undefined> {
  try {
    const context = (await deps.headStarts.take(deps, id)) ?? (await loadCallContext(deps.store, id));
    const { activityType } = Context.current().info;
    const call =
      context &&
      (await deps.slots.forStep((slots) =>
        traceStep(deps.store, activityType, context.call, () => step({ ...deps, slots }, context)),
      ));
    // If a worker died between a commit and its announcement, this is the repeat of that step.
    if (!context || call === context.call) deps.store.bus.announce(id);
    return call;
  } catch (error) {
    // The step may have moved the call first. A vote is in its activity alone, so that activity has to be repeated.
    const call = error instanceof NoSlot ? await getCall(deps.store, id) : undefined;
    if (!call || call.state === 'pending_approval') throw error;
    return call.dueAt ? waitInLine(deps, call, (error as NoSlot).message) : call;
  }
}

/** Reads the call, takes one step with it, and says what comes next. */
export function runStep(deps: Dependencies, ticket: Ticket, step: Step): Promise<Next> {
  checkTicket(deps, ticket);
  return supervised(deps, ticket.id, async () => {
    const call = await takeStep(deps, ticket.id, step);
    if (call) return nextFor(deps, call);
    const joined = await getCall(deps.store, ticket.id);
    return joined
      ? { step: 'done', status: 'joined', summary: `a retry of ${joined.id}` }
      : { step: 'done', status: 'cancelled', summary: 'the call is not on record' };
  });
}
