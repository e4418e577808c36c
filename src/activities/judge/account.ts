import type { ToolInvocation } from '../../dispatch/checked.js';
import { linkTo } from '../../oauth/addresses.js';
import { isStoppable } from '../../policy/call/lifecycle.js';
import type { Policy } from '../../policy/policy.js';
import { callError } from '../../policy/call/refusals.js';
import { serviceFor, servicesOf, servicesUsedBy, type Service } from '../../policy/actions/services.js';
import { findAccount, isShared, lockAccount, type Account } from '../../store/accounts/accounts.js';
import { othersWaiting } from '../../store/accounts/waits.js';
import { awaitedAccount, type AccountWait } from '../../store/calls/phase.js';
import { redactorOf } from '../../masking/redactor.js';
import { lockCall, markDelay, moveCall, OVERDUE_MS, StaleCall } from '../../store/calls/calls.js';
import type { CallRow, Changes } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { endCall, joinCall } from '../../store/calls/end-call.js';
import type { Tx } from '../../store/store.js';
import type { CallJudgement, PreviewFailure } from '../judgement.js';
import { putOff, type Progress } from '../wait.js';
import type { Dependencies } from '../dependencies.js';

const UNDO_LOOKS_EVERY_MS = 2000;
const NO_PUBLIC_URL =
  'set TOOLGATE_PUBLIC_URL on every gateway and worker, so that accounts can be connected';

function waitFor(
  account: Account,
  { oauth }: Service,
  publicUrl: string,
  earlier?: AccountWait,
): AccountWait {
  const { id, service } = account;
  const expiresAt = earlier?.id === id ? earlier.expiresAt : Date.now() + oauth.timeout;
  return { id, service, shared: isShared(account), url: linkTo(publicUrl, id), expiresAt };
}

/** Whatever was judged before a wait for an account counts for nothing after it. With no `account`, the wait is over. */
async function setWait(
  tx: Tx,
  call: CallRow,
  account?: AccountWait,
  alert = account?.shared,
): Promise<Progress> {
  const moved = call.state === 'ready' ? await moveCall(tx, call, { checkedAt: undefined }) : call;
  if (account) return putOff(tx, moved, { for: 'account', account }, { alert });
  const dueAt = call.dueAt && new Date(Date.now() + OVERDUE_MS);
  const free = { ...moved, delay: undefined, fault: undefined, dueAt };
  await markDelay(tx, free);
  return { ...free, afterMs: 0 };
}

/** Under the account's lock, so that a connection is either seen here or finds this call waiting. */
async function startWaiting(
  tx: Tx,
  { call, session }: CallContext,
  { manifest }: Policy,
  service: Service,
  publicUrl: string | undefined,
): Promise<Progress | 'joined'> {
  const needs = `This call needs a connected ${service.name} account`;
  const refuse = (changes: Changes): Promise<CallRow> =>
    endCall(tx, call, { state: 'denied', changes: { ...changes, rule: 'account' } });
  const error = callError('tool_disabled', `${needs}, and none can be connected.`);
  if (!publicUrl) return refuse({ error, fault: redactorOf([])(NO_PUBLIC_URL) });
  await lockCall(tx, call);
  const account = await lockAccount(tx, service, session);
  if (account.sealed) return setWait(tx, call);

  const earlier = call.delay?.account;
  const wait = waitFor(account, service, publicUrl, earlier);
  if (earlier?.id === wait.id) return setWait(tx, call, wait);
  const { count, twin } = await othersWaiting(tx, account.id, call);
  // An agent that tries again while its user signs in must not get the effect twice.
  if (twin && call.state === 'received' && !call.keyHash && !call.request.dryRun) {
    await joinCall(tx, call, twin);
    return 'joined';
  }
  const limit = manifest.defaults.max_pending_approvals;
  if (session.autonomous || count >= limit) {
    const why = session.autonomous ? 'this session has no one to ask' : `${limit} calls already wait for it`;
    const details = { service: service.name, url: wait.url };
    return refuse({ error: callError('account_required', `${needs}, and ${why}.`, details) });
  }
  return setWait(tx, call, wait);
}

/**
 * Has a call wait if an account that it needs is not connected, before anyone is asked to approve it. Nobody is asked
 * to connect one for a call that is refused anyway. Undefined when the call can go on.
 */
export async function waitForAccount(
  deps: Dependencies,
  context: CallContext,
  judged: CallJudgement | PreviewFailure,
): Promise<Progress | undefined> {
  const { store, settings } = deps;
  const { call, session } = context;
  const { policy, tool, outage } = judged;
  if (!tool || (!outage && ('fault' in judged || judged.decision.verdict === 'deny'))) return undefined;
  const runs = call.mode === 'execute' && !call.dryRun && !tool.shadow;
  for (const service of servicesUsedBy(policy, tool, runs)) {
    if ((await findAccount(store, service, session))?.sealed) continue;
    const waiting = await store.transact((tx) =>
      startWaiting(tx, context, policy, service, settings.publicUrl),
    );
    // Its row is gone, which the step finds when it reads the call again.
    if (waiting === 'joined') throw new StaleCall(call.id);
    return waiting;
  }
  // A workflow that was started again can get here with a wait still on record.
  return call.delay?.account && checkAccount(deps, context);
}

/** Lets a waiting call be judged again once its account is connected. Silence cancels it. */
export async function checkAccount(
  { store, policies }: Dependencies,
  context: CallContext,
): Promise<Progress> {
  const { call, session } = context;
  const wait = awaitedAccount(call);
  if (!wait) return isStoppable(call.state) ? { ...call, afterMs: 0 } : call;
  const service = servicesOf(policies.current).get(wait.service);
  const account = service && (await findAccount(store, service, session));
  const inTime = (account?.connectedAt?.getTime() ?? Date.now()) < wait.expiresAt;
  if (!inTime) {
    const error = callError('expired', `Nobody connected the ${wait.service} account in time.`);
    return store.transact((tx) => endCall(tx, call, { state: 'expired', changes: { error } }));
  }
  // It is another account if the manifest has changed, and then the call has to ask anew.
  if (account?.id === wait.id && !account.sealed) return call;
  return store.transact((tx) => setWait(tx, call));
}

/**
 * An undo is sent with the account of the user for whom the call was made, whoever rolls it back. Undefined when that
 * is connected. Otherwise, when to look again, or why the undo cannot be sent.
 */
export async function waitForUndoAccount(
  { store, settings, policies }: Dependencies,
  { call, session }: CallContext,
  { policy, tool }: ToolInvocation,
): Promise<{ afterMs: number } | { why: string } | undefined> {
  const service = serviceFor(policy, tool.undo);
  const earlier = call.delay?.account;
  const endWait = (): Promise<unknown> => store.transact((tx) => setWait(tx, call));
  if (!service || (await findAccount(store, service, session))?.sealed) {
    if (!earlier) return undefined;
    await endWait();
    throw new StaleCall(call.id);
  }
  const { publicUrl } = settings;
  const missing = `its ${service.name} account is not connected`;
  const changed = servicesOf(policies.current).get(service.name)?.binding !== service.binding;
  if (!publicUrl || changed || (earlier && Date.now() >= earlier.expiresAt)) {
    if (earlier) await endWait();
    if (changed) return { why: `${missing}, and the manifest's \`oauth\` for it has changed since the call` };
    return {
      why: `${missing}; ${publicUrl ? `roll back again once it is, at ${earlier?.url}` : NO_PUBLIC_URL}`,
    };
  }
  if (!earlier)
    await store.transact(async (tx) =>
      setWait(tx, call, waitFor(await lockAccount(tx, service, session), service, publicUrl), true),
    );
  return { afterMs: UNDO_LOOKS_EVERY_MS };
}
