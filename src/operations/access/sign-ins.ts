import { notFound, ToolgateError } from '../../api/error.js';
import type { Output } from '../../api/index.js';
import type { signInOperations } from '../../api/sign-ins.js';
import { revokeBallotsBy } from '../../store/calls/ballots.js';
import { recordRevoked, revokeRememberedBy } from '../../store/calls/remembered.js';
import { endSignIns, listSignIns, type SignIn } from '../../store/sessions/signed-in.js';
import type { Handlers } from '../gate.js';

function viewOf(signIn: SignIn): Output<'listSignIns'>['sign_ins'][number] {
  const { id, name, method, keyId, groups, approver, operator, roles, createdAt, expiresAt } = signIn;
  return {
    ...{ id, name, method, key: keyId, groups, approver, roles },
    operator: operator || roles !== undefined,
    created_at: createdAt.toISOString(),
    expires_at: expiresAt.toISOString(),
  };
}

export const signInHandlers: Handlers<keyof typeof signInOperations> = {
  async listSignIns({ name, limit, after }, { gate }) {
    const found = await listSignIns(gate.store, { name }, limit + 1, after);
    const page = found.slice(0, limit);
    return { sign_ins: page.map(viewOf), next: found.length > limit ? page.at(-1)?.id : undefined };
  },

  async endSignIns(whose, { gate, actor }) {
    if ((whose.id === undefined) === (whose.name === undefined))
      throw new ToolgateError(400, 'invalid_request', "Give either a sign-in's `id` or a person's `name`.");
    const { ended, revokedAny } = await gate.store.transact(async (tx) => {
      const ended = await endSignIns(tx, whose, actor.name);
      // A vote through OIDC has no key to end with, and it and what it remembered can outlast the sign-in that cast it.
      const names = whose.name === undefined ? ended.map(({ name }) => name) : [whose.name];
      const revoked = await revokeRememberedBy(tx, names);
      for (const one of revoked) recordRevoked(tx, one, actor.name);
      return { ended, revokedAny: (await revokeBallotsBy(tx, names)) || revoked.length > 0 };
    });
    // A misspelt name must not look like success.
    if (ended.length === 0 && !revokedAny) throw notFound('sign-in');
    return { ended: ended.map(viewOf) };
  },
};
