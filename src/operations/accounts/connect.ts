import { redirectUri } from '../../oauth/addresses.js';
import { sealGrant } from '../../oauth/grant.js';
import { loadProtocol } from '../../oauth/protocol.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { own } from '../../policy/values/json.js';
import { callError } from '../../policy/call/refusals.js';
import type { Service } from '../../policy/actions/services.js';
import {
  connectAccount,
  getAccount,
  isShared,
  issuerNames,
  type Account,
} from '../../store/accounts/accounts.js';
import { awaitedAccount } from '../../store/calls/phase.js';
import { callsWaitingFor } from '../../store/accounts/waits.js';
import { sameText } from '../../store/keyring.js';
import { IDENTITY_ISSUER } from '../../store/sessions/identities.js';
import { stopCall } from '../calls/submit.js';
import type { Gate } from '../gate.js';
import { publicUrlOf, serviceOf, settingOf } from './accounts.js';
import { openNote, outOfPlace, sealNote } from './notes.js';

export interface Connectable {
  account: Account;
  service: Service;
}

export async function connectable(gate: Gate, id: string): Promise<Connectable> {
  const account = /^\w+$/.test(id) ? await getAccount(gate.store, id) : undefined;
  if (!account) throw notFound('account');
  const service = serviceOf(gate, account);
  if (!service) throw new ToolgateError(409, 'wrong_state', 'This link is out of date. Ask for a new one.');
  return { account, service };
}

/** The page of the account's application that can say who a browser's user is. Without one, they sign in to the console. */
export async function identifyUrlOf(
  gate: Gate,
  { account, service }: Connectable,
): Promise<string | undefined> {
  const { identify_url: urls } = service.oauth;
  if (urls === undefined || isShared(account) || account.issuerId === IDENTITY_ISSUER) return undefined;
  if (typeof urls === 'string') return urls;
  return (await issuerNames(gate.store, account)).map((name) => own(urls, name)).find(Boolean);
}

/** The cause is for the log alone: the person may be anybody's user, and it describes the systems behind a tool. */
function providerFailed({ log }: Gate, { name }: Service, error: unknown): ToolgateError {
  log.warn(
    { service: name, reason: (error as Error).message.slice(0, 1000) },
    'an account could not be connected',
  );
  const message = `Signing in to ${name} did not work. Try again, or tell an operator: the gateway's log says why.`;
  return new ToolgateError(502, 'provider_failed', message);
}

/** For a browser that has been shown to be the owner's. `attempt` goes in its cookie, and the browser to `url`. */
export async function beginConnecting(
  gate: Gate,
  { account, service }: Connectable,
  { actor, returnTo }: { actor: string; returnTo?: string },
): Promise<{ url: string; attempt: string }> {
  const publicUrl = publicUrlOf(gate);
  const { beginAuthorization } = await loadProtocol();
  try {
    const { url, authorization } = await beginAuthorization(settingOf(gate, service), publicUrl);
    return {
      url,
      attempt: sealNote(gate, 'attempt', { account: account.id, actor, authorization, returnTo }),
    };
  } catch (error) {
    throw providerFailed(gate, service, error);
  }
}

async function cancelWaiting(gate: Gate, account: Account, actor: string): Promise<void> {
  const error = callError('cancelled', `Access to the ${account.service} account was declined.`);
  for (const { id } of await callsWaitingFor(gate.store, account.id)) {
    const ending = { state: 'cancelled', changes: { error }, actor } as const;
    await stopCall(gate, id, ending, (call) => awaitedAccount(call)?.id === account.id);
  }
}

/** Takes the provider's answer, in the browser that holds the attempt. If the person said no, the calls that wait end. */
export async function finishConnecting(
  gate: Gate,
  attempt: string | undefined,
  answer: URLSearchParams,
): Promise<{ service: string; connected: boolean; returnTo?: string }> {
  const { account: id, actor, authorization, returnTo } = openNote(gate, 'attempt', attempt);
  if (!sameText(answer.get('state') ?? '', authorization.state)) throw outOfPlace();
  const { account, service } = await connectable(gate, id);
  const { checkIssuer, redeemCode } = await loadProtocol();
  let sealed: string | undefined;
  try {
    checkIssuer(authorization, answer.get('iss') ?? undefined);
    const [authorizationCode, error] = [answer.get('code'), answer.get('error')];
    if (error !== 'access_denied') {
      if (!authorizationCode)
        throw new Error(`it sent no code: ${error} ${answer.get('error_description') ?? ''}`);
      const grant = await redeemCode(settingOf(gate, service), authorization.authority, {
        authorizationCode,
        codeVerifier: authorization.verifier,
        redirectUri: redirectUri(publicUrlOf(gate)),
      });
      sealed = sealGrant(gate.store, account, grant);
    }
  } catch (error) {
    throw providerFailed(gate, service, error);
  }
  if (sealed === undefined) await cancelWaiting(gate, account, actor);
  else {
    await gate.store.transact((tx) => connectAccount(tx, account, sealed, actor));
    await Promise.all((await callsWaitingFor(gate.store, id)).map((call) => gate.workflows.wake(call)));
  }
  return { service: service.name, connected: sealed !== undefined, returnTo };
}
