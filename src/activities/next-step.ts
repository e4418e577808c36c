import { describeTally } from '../policy/decide/voting.js';
import { statusOf } from '../policy/call/lifecycle.js';
import { summaryOf } from '../masking/summary.js';
import type { Next } from '../workflows/messages.js';
import type { Dependencies } from './dependencies.js';
import type { Progress } from './wait.js';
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
export function nextFor({ policies }: Dependencies, call: Progress): Next {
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
