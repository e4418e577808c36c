import type { ToolInvocation } from '../../dispatch/checked.js';
import { serviceFor, servicesOf } from '../../policy/actions/services.js';
import { findAccount, lockAccount } from '../../store/accounts/accounts.js';
import { StaleCall } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import type { Dependencies } from '../dependencies.js';
import { NO_PUBLIC_URL, setWait, waitFor } from '../judge/account.js';

const LOOK_EVERY_MS = 2000;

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
  return { afterMs: LOOK_EVERY_MS };
}
