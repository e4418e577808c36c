import { wrapEvidence } from '../../guards/evidence.js';
import type { Call, Screened } from '../../policy/call/call.js';
import type { Json } from '../../policy/values/json.js';
import { statusOf } from '../../policy/call/lifecycle.js';
import { withoutMedia } from '../../policy/context/media.js';
import { withoutMeans } from '../../policy/call/undoable.js';
import type { CallRow } from '../../store/calls/calls.js';
import type { Actor } from '../gate.js';
import { awaitedAccount, phaseOf, type AccountWait } from '../../store/calls/phase.js';

function shown(screened: Screened | undefined): Json | undefined {
  return screened?.trust === 'blocked'
    ? undefined
    : screened?.trust === 'dual_llm'
      ? screened.summary
      : (screened?.visible ?? screened?.value);
}

function editNotice({ approval }: CallRow): string[] {
  const changes = approval?.edited?.changes.map(
    ({ argument, from, to }) => `${argument} from ${JSON.stringify(from)} to ${JSON.stringify(to)}`,
  );
  return changes?.length ? [`An approver changed ${changes.join(', and ')}.`] : [];
}

function connectOf(wait: AccountWait | undefined): Call['connect'] {
  if (!wait) return undefined;
  const { service, shared, url, expiresAt } = wait;
  return {
    service,
    by: shared ? 'operator' : 'principal',
    url,
    expires_at: new Date(expiresAt).toISOString(),
  };
}

/** As a warning, it also reaches the model of a client that knows nothing of accounts. */
export function connectNotice(call: CallRow): string[] {
  const wait = awaitedAccount(call);
  if (!wait) return [];
  const who = wait.shared ? 'an operator has to connect the' : 'they have to connect their';
  return [
    `This call has not run yet. Tell the user that ${who} ${wait.service} account, and give them this link: ${wait.url}`,
  ];
}

function forAgent(call: CallRow): Call {
  const { id, tool, result: screened, request } = call;
  const result = shown(screened);
  const text = typeof result === 'string' ? result : JSON.stringify(withoutMedia(result ?? null));
  const warnings = [...connectNotice(call), ...editNotice(call), ...(call.warnings ?? [])];
  return {
    id,
    session: call.sessionId,
    tool,
    args: call.args ?? (request.args === undefined ? {} : request.args),
    status: statusOf(call.state),
    digest: call.digest,
    result,
    evidence:
      screened && result !== undefined
        ? wrapEvidence({ source: tool, callId: id, trust: screened.trust, flags: screened.flags, text })
        : undefined,
    trust: screened?.trust,
    preview: shown(call.preview),
    // It would tell an agent that has been taken over just what it can do unasked.
    approval: call.approval && { ...call.approval, remember: undefined },
    connect: connectOf(call.delay?.account),
    error: call.error,
    warnings: warnings.length > 0 ? warnings : undefined,
    created_at: call.createdAt.toISOString(),
    finished_at: call.finishedAt?.toISOString(),
  };
}

/** A call as one kind of reader may see it. People see the preview whole, since that is what they approve. */
export function viewOf(call: CallRow, kind: Actor['kind']): Call {
  const view = forAgent(call);
  if (kind === 'session' || (kind === 'issuer' && !call.confirmers)) return view;
  const forPrincipal: Call = {
    ...view,
    approval: call.approval,
    preview: call.preview?.value,
    principal: call.principalId,
    agent: call.agent,
    reason: call.request.reason,
    rule: call.rule,
    side_effect: call.sideEffect,
    undo: call.undo && { via: withoutMeans(call.undo.via), state: call.undoState ?? 'planned' },
  };
  // A user learns nothing of the systems behind the tool.
  if (kind === 'principal' || kind === 'issuer') return forPrincipal;
  const forPeople: Call = {
    ...forPrincipal,
    policy_version: call.policyVersion,
    workflow_id: call.workflowId,
    target: call.targets?.run,
    undo: call.undo && { via: call.undo.via, state: call.undoState ?? 'planned' },
  };
  if (kind === 'approver')
    return call.askedAt ? forPeople : { ...forPeople, result: undefined, evidence: undefined };
  const resending = phaseOf(call).is === 'unanswered' || undefined;
  return { ...forPeople, result: call.result?.value, fault: call.fault, resending };
}
