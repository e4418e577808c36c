import { setTimeout as sleep } from 'node:timers/promises';
import {
  claimRefresh,
  disconnectAccount,
  findAccount,
  finishRefresh,
  releaseRefresh,
  type Account,
  type Owner,
} from '../store/accounts/accounts.js';
import { raiseOnce } from '../store/notices/notices.js';
import type { Setting } from './client-secret.js';
import { openGrant, sealGrant, type Grant } from './grant.js';
import { OAuthProblem } from './problem.js';
import { loadProtocol } from './protocol.js';

export interface Access {
  account: Account;
  grant: Grant;
}

/** Well over the time limit of the request that it covers. */
const CLAIM_MS = 30_000;
const LOOK_EVERY_MS = 1000;
const SAVE_TRIES = 15;

const refreshing = new Set<Promise<unknown>>();

/** Resolves once this process's refreshes have ended. One can outlast its call, and must be stored before the process stops. */
export async function refreshesKept(): Promise<void> {
  await Promise.allSettled(refreshing);
}

/** The old refresh token is spent, so losing the new one to a blip in the ledger would cost the user their connection. */
async function keep({ store }: Setting, account: Account, grant: Grant): Promise<boolean> {
  const sealed = sealGrant(store, account, grant);
  for (let tries = 1; ; tries++) {
    try {
      return await finishRefresh(store, account, sealed);
    } catch (error) {
      if (tries === SAVE_TRIES) throw error;
      await sleep(1000);
    }
  }
}

async function forget({ store }: Setting, account: Account): Promise<undefined> {
  await store.transact((tx) => disconnectAccount(tx, account, 'provider', { ifUnchanged: true }));
  return undefined;
}

/** Under this process's claim. Undefined if the account has changed, or has to be connected again. */
async function refresh(
  setting: Setting,
  { account, grant }: Access,
  token: string,
): Promise<Access | undefined> {
  const { store } = setting;
  try {
    const { refreshGrant } = await loadProtocol();
    const fresh = await refreshGrant(setting, grant.authority, token);
    return (await keep(setting, account, fresh)) ? { account, grant: fresh } : undefined;
  } catch (error) {
    if (error instanceof OAuthProblem && error.kind === 'revoked') return await forget(setting, account);
    await releaseRefresh(store, account);
    if (error instanceof OAuthProblem && error.kind === 'refused') {
      const cause = `A refresh at ${account.service} was refused: ${error.message}.`;
      const message = `${cause} Check its client and secret. If only ${account.id} is affected, disconnect that account.`;
      await store.transact((tx) => raiseOnce(tx, { kind: 'refresh_refused', message }, cause));
    }
    throw error;
  } finally {
    store.bus.announce(account.id);
  }
}

/**
 * A live token of the owner's account, or with no owner of the shared one. Undefined if it is not connected.
 * `rejected` is a token that the service has just answered with 401. The signal ends a wait for another
 * process's refresh, and never a refresh of this one's.
 */
export async function accessFor(
  setting: Setting,
  owner: Owner | undefined,
  { rejected, signal }: { rejected?: string; signal?: AbortSignal } = {},
): Promise<Access | undefined> {
  const { store, service } = setting;
  for (;;) {
    signal?.throwIfAborted();
    const account = await findAccount(store, service, owner);
    const grant = account && openGrant(store, account);
    if (!account || !grant) return undefined;
    const access = { account, grant };
    const usable = (): boolean => grant.access !== rejected && Date.now() < (grant.expiresAt ?? Infinity);
    if (usable() && (!grant.refresh || Date.now() < (grant.renewAt ?? Infinity))) return access;

    if (!grant.refresh) await forget(setting, account);
    else if (await claimRefresh(store, account, CLAIM_MS)) {
      const running = refresh(setting, access, grant.refresh);
      refreshing.add(running);
      const fresh = await running
        .finally(() => refreshing.delete(running))
        .catch((error: unknown) => {
          if (usable()) return access;
          throw error;
        });
      if (fresh) return fresh;
    } else if (usable()) return access;
    else {
      const changed = async (): Promise<true | undefined> =>
        (await findAccount(store, service, owner))?.revision !== account.revision || undefined;
      await store.bus.waitFor(account.id, changed, { ms: LOOK_EVERY_MS, signal });
    }
  }
}
