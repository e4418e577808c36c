import { notFound, ToolgateError } from '../../api/error.js';
import type { Output, Parsed } from '../../api/index.js';
import { hint } from '../../policy/values/suggest.js';
import { revokeSessionsOf, waitingFamiliesOf } from '../../store/sessions/issued.js';
import * as keys from '../../store/sessions/keys.js';
import type { Gate, Handlers, RequestContext } from '../gate.js';
import { stopCallsUnder } from '../operate/switches.js';

const invalid = (message: string): ToolgateError => new ToolgateError(400, 'invalid_request', message);

function keyView(key: keys.Key): Output<'listKeys'>['keys'][number] {
  const { id, name, kind, groups, roles, replaces, createdAt, expiresAt, revokedAt } = key;
  return {
    ...{ id, name, kind, groups, roles, replaces },
    created_at: createdAt.toISOString(),
    expires_at: expiresAt?.toISOString(),
    revoked_at: revokedAt?.toISOString(),
  };
}

export function requireKnownRole({ policies }: Gate, role: string): void {
  const { roles } = policies.current;
  if (!roles.has(role))
    throw new ToolgateError(400, 'unknown_role', `There is no role \`${role}\`${hint(role, roles.keys())}`);
}

async function predecessorOf(
  { store }: Gate,
  { kind, replaces }: Parsed<'createKey'>,
): Promise<keys.Key | undefined> {
  if (replaces === undefined) return undefined;
  const earlier = await keys.getKey(store, replaces);
  if (!earlier) throw invalid(`\`replaces\` must be the id of a key, and there is no key \`${replaces}\`.`);
  if (kind !== 'issuer' || earlier.kind !== 'issuer')
    throw invalid("`replaces` hands over sessions, so both keys must be issuers'.");
  return earlier;
}

/** In batches, each of which commits. One that is interrupted goes on when it is asked for again. */
async function endSessionsOf(context: RequestContext, key: keys.Key): Promise<number> {
  const { store } = context.gate;
  const issuers = [key.id, ...(await keys.retiredPredecessors(store, key.id))];
  // A predecessor's sessions of other roles were never this key's, and may be another team's by now.
  const issued = { issuers, roles: key.roles };
  let ended = 0;
  for (let after: string | undefined = ''; after !== undefined;) {
    const from: string = after;
    const batch = await store.transact((tx) => revokeSessionsOf(tx, issued, from, context.actor.name));
    ended += batch.ended;
    after = batch.last;
  }
  for (const name of await waitingFamiliesOf(store, issued))
    await stopCallsUnder(context, { kind: 'session', name }, 'Its session has ended.');
  return ended;
}

export const keyHandlers: Handlers<'createKey' | 'listKeys' | 'revokeKey'> = {
  async createKey(wanted, { gate, actor }) {
    const { name, kind, groups, ttl, replaces } = wanted;
    if (wanted.roles && kind === 'approver')
      throw invalid('`roles` is for an issuer or an operator. An approver is limited by `groups`.');
    for (const role of wanted.roles ?? []) requireKnownRole(gate, role);
    const earlier = await predecessorOf(gate, wanted);
    // A routine replacement must not come out wider because `roles` was forgotten.
    const roles = wanted.roles ? [...new Set(wanted.roles)] : earlier?.roles;
    const expiresAt = ttl === undefined ? undefined : new Date(Date.now() + ttl);
    const key = { name, kind, groups, roles, replaces, expiresAt };
    const made = await gate.store.transact((tx) => keys.createKey(tx, key, actor.name));
    return { ...made, expires_at: expiresAt?.toISOString() };
  },

  listKeys: async (_, { gate }) => ({ keys: (await keys.listKeys(gate.store)).map(keyView) }),

  async revokeKey({ id, end_sessions: endSessions }, context) {
    const { gate, actor } = context;
    const key = await gate.store.transact((tx) => keys.revokeKey(tx, id, actor.name));
    if (!key) throw notFound('key');
    return { ...keyView(key), ended_sessions: endSessions ? await endSessionsOf(context, key) : undefined };
  },
};
