import { continueUrl, linkTo } from '../../oauth/addresses.js';
import type { Setting } from '../../oauth/client-secret.js';
import { openGrant } from '../../oauth/grant.js';
import { loadProtocol } from '../../oauth/protocol.js';
import type { AccountView } from '../../api/accounts.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { isNamedIn, namesOfPerson } from '../access/own-names.js';
import { servicesOf, type Service } from '../../policy/actions/services.js';
import { hint } from '../../policy/values/suggest.js';
import {
  disconnectAccount,
  getAccount,
  listAccounts,
  lockAccount,
  type Account,
  type AccountFilter,
} from '../../store/accounts/accounts.js';
import { issuersOf, type Actor, type Gate, type Handlers } from '../gate.js';
import { openNote, sealNote } from './notes.js';

export function publicUrlOf({ settings }: Gate): string {
  if (settings.publicUrl) return settings.publicUrl;
  throw new ToolgateError(409, 'wrong_state', 'Set TOOLGATE_PUBLIC_URL, so that accounts can be connected.');
}

/** Undefined if the service is gone from the manifest, or is no longer the one that the account was made for. */
export function serviceOf({ policies }: Gate, account: Account): Service | undefined {
  const service = servicesOf(policies.current).get(account.service);
  return service?.binding === account.binding ? service : undefined;
}

export function settingOf({ store, settings, policies }: Gate, service: Service): Setting {
  return { store, env: settings.env ?? process.env, policy: policies.current, service };
}

/** An account serves every role, so an operator who is limited to some has no say over it. */
export const operatesAll = ({ kind, roles }: Actor): boolean =>
  kind === 'admin' || (kind === 'operator' && !roles);

function viewOf(gate: Gate, account: Account): AccountView {
  const { publicUrl } = gate.settings;
  return {
    id: account.id,
    service: account.service,
    principal: account.principalId || undefined,
    issuer: account.issuerId || undefined,
    connected: account.sealed !== undefined,
    connected_at: account.connectedAt?.toISOString(),
    url: publicUrl && serviceOf(gate, account) && linkTo(publicUrl, account.id),
  };
}

function reachOf(actor: Actor): AccountFilter {
  if (operatesAll(actor)) return {};
  return actor.kind === 'issuer' ? { issuers: issuersOf(actor) } : { confirmer: namesOfPerson(actor) };
}

/** A server may list its tools only to an account, so each can have a shared one for that. */
const hasShared = ({ kind, oauth }: Service): boolean => kind === 'mcp' || oauth.per === 'shared';

function requestable({ policies }: Gate, actor: Actor): string[] {
  return [...servicesOf(policies.current).values()]
    .filter((one) =>
      actor.kind === 'issuer' ? one.oauth.per === 'principal' : operatesAll(actor) && hasShared(one),
    )
    .map(({ name }) => name);
}

const invalid = (message: string): ToolgateError => new ToolgateError(400, 'invalid_request', message);

export const accountHandlers: Handlers<
  'listAccounts' | 'requestAccount' | 'identifyUser' | 'disconnectAccount'
> = {
  async listAccounts({ id, principal, limit, after }, { gate, actor }) {
    const filter = { id, principalId: principal, ...reachOf(actor) };
    const accounts = await listAccounts(gate.store, filter, limit, after);
    return { accounts: accounts.map((one) => viewOf(gate, one)), services: requestable(gate, actor) };
  },

  async requestAccount({ service: name, principal }, { gate, actor }) {
    if (principal ? actor.kind === 'operator' : !operatesAll(actor)) {
      const message =
        "An issuer requests a `principal`'s account, and an operator of every role the shared one.";
      throw new ToolgateError(403, 'forbidden', message);
    }
    const services = servicesOf(gate.policies.current);
    const service = services.get(name);
    if (!service)
      throw invalid(`No MCP server or API named \`${name}\` has \`oauth\`${hint(name, services.keys())}`);
    if (principal && service.oauth.per === 'shared')
      throw invalid(`${name} has one shared account; name no principal.`);
    if (!principal && !hasShared(service))
      throw invalid(`${name} has an account for each user; name the \`principal\`.`);
    publicUrlOf(gate);
    return viewOf(
      gate,
      await lockAccount(gate.store, service, principal && { issuerId: actor.id, principal }),
    );
  },

  async identifyUser({ request, as, return_to: returnTo }, { gate, actor }) {
    const note = openNote(gate, 'request', request);
    const account = await getAccount(gate.store, note.account);
    if (!account || !issuersOf(actor).includes(account.issuerId)) throw notFound('account');
    if (account.principalId !== as)
      throw new ToolgateError(403, 'not_the_principal', 'This link is for another user.');
    const proof = sealNote(gate, 'identified', { ...note, returnTo });
    return { url: `${continueUrl(publicUrlOf(gate))}?proof=${proof}`, service: account.service };
  },

  async disconnectAccount({ id }, { gate, actor }) {
    const { store } = gate;
    const account = await getAccount(store, id);
    const owns =
      actor.kind === 'issuer'
        ? issuersOf(actor).includes(account?.issuerId ?? '')
        : isNamedIn(actor, account?.confirmers);
    if (!account || !(owns || operatesAll(actor))) throw notFound('account');
    const sealed = await store.transact((tx) => disconnectAccount(tx, account, actor.name));
    const [grant, service] = [openGrant(store, { ...account, sealed }), serviceOf(gate, account)];
    const revoked =
      grant !== undefined &&
      service !== undefined &&
      (await (await loadProtocol()).revokeGrant(settingOf(gate, service), grant));
    return { ...viewOf(gate, { ...account, sealed: undefined, connectedAt: undefined }), revoked };
  },
};
