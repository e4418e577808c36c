import { usableTools } from '../../policy/decide/grants.js';
import { hasEffect, HANDOFF_TOOL } from '../../policy/policy.js';
import type { CallRow } from '../../store/calls/calls.js';
import { holdKey } from '../../store/sessions/keys.js';
import {
  childOfHandoff,
  createSession,
  getSession,
  revokeSession,
  type Session,
} from '../../store/sessions/sessions.js';
import { holdGrant, noteEnding } from '../../store/sessions/identities.js';
import { addSource } from '../../store/sessions/provenance.js';
import type { accessOperations } from '../../api/access.js';
import type { Output } from '../../api/index.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { issuersOf, sessionOf, type RequestContext, type Handlers } from '../gate.js';
import { submit } from '../calls/submit.js';
import { stopCallsUnder } from '../operate/switches.js';
import { chargeUsage } from '../proxy/token-usage.js';
import { viewOf } from '../calls/view.js';
import { beyondRoles } from './confine.js';
import { requireKnownRole, type keyHandlers } from './keys.js';
import { labelSession } from './label-session.js';
import { renewSession } from './renew-session.js';
import { auditSession } from '../../store/audit/events.js';

const MAX_DELEGATION_DEPTH = 16;

function issued({ session, token }: { session: Session; token: string }): Output<'createSession'> {
  return { id: session.id, token, expires_at: new Date(session.expiresAt).toISOString() };
}

/** An issuer reaches the sessions that it opened, and a session reaches itself and its children. */
export async function reachableSession({ gate, actor }: RequestContext, id: string): Promise<Session> {
  const session = await getSession(gate.store, id);
  const reaches =
    actor.kind === 'issuer'
      ? session && issuersOf(actor).includes(session.issuerId)
      : actor.kind !== 'session' || session?.lineage.includes(actor.id);
  if (!session || !reaches) throw notFound('session');
  return session;
}

/** Under `delegation` rules a handoff is a call like any other, so it is judged, approved and recorded the same way. */
async function judgeHandoff(
  { gate, signal }: RequestContext,
  parent: Session,
  child: Session,
  task?: string,
): Promise<CallRow | undefined> {
  const policy = gate.policies.current;
  if (!policy.tools.has(HANDOFF_TOOL)) return undefined;
  const tools = usableTools(policy, child);
  const args = {
    from: parent.agent ?? '',
    to: child.agent ?? '',
    tools: tools.map(({ name }) => name),
    writes: tools.some(hasEffect),
    ...(task && { task }),
  };
  const call = await submit(gate, parent, { tool: HANDOFF_TOOL, args, mode: 'handoff' }, { signal });
  if (call.error) throw new ToolgateError(403, call.error.code, call.error.message, { call: call.id });
  return call;
}

export const accessHandlers: Handlers<Exclude<keyof typeof accessOperations, keyof typeof keyHandlers>> = {
  whoami: (_, { actor: { kind, id, name, groups, roles } }) =>
    Promise.resolve({ kind, id, name, groups, roles }),

  createSession({ tools, ttl, prompt, agent = null, ...grant }, { gate, actor }) {
    if (actor.roles && !actor.roles.includes(grant.role))
      throw beyondRoles(actor.roles, `This would open a session of the role \`${grant.role}\``);
    requireKnownRole(gate, grant.role);
    const terms = {
      agent,
      narrowedTo: tools ? [tools] : [],
      issuerId: actor.id,
      expiresAt: Date.now() + ttl,
      handoffCall: null,
    };
    return gate.store.transact(async (tx) => {
      if (actor.kind === 'issuer' && !(await holdKey(tx, actor.id)))
        throw new ToolgateError(401, 'unauthorized', 'This key has been revoked.');
      const made = await createSession(tx, { ...grant, ...terms }, actor.name);
      if (prompt) await addSource(tx, made.session, { kind: 'user', text: prompt });
      return issued(made);
    });
  },

  async delegate({ id, agent, tools, task }, context) {
    const parent = sessionOf(context.actor);
    if (id !== parent.id) throw notFound('session');
    if (parent.lineage.length >= MAX_DELEGATION_DEPTH)
      throw new ToolgateError(400, 'too_deep', `Delegation is limited to ${MAX_DELEGATION_DEPTH} levels.`);
    const child = {
      ...parent,
      agent: agent ?? parent.agent,
      narrowedTo: tools ? [...parent.narrowedTo, tools] : parent.narrowedTo,
    };
    const handoff = await judgeHandoff(context, parent, child, task);
    const { gate, actor } = context;
    // One that was put to people may have been approved by now, and is still good for one child only.
    const made = await gate.store.transact(async (tx) => {
      if (!(await holdGrant(tx, parent)))
        throw new ToolgateError(
          409,
          'wrong_state',
          'A newer token has changed this session. Delegate again.',
        );
      return handoff && (handoff.askedAt || handoff.state !== 'succeeded')
        ? childOfHandoff(tx, gate.store.keyring, { ...child, handoffCall: handoff.id }, actor.name, parent)
        : createSession(tx, { ...child, handoffCall: null }, actor.name, parent);
    });
    return { ...issued(made), handoff: handoff && viewOf(handoff, 'session') };
  },

  async addMessage({ id, text }, context) {
    const session = await reachableSession(context, id);
    await context.gate.store.transact((tx) => {
      auditSession(tx, session, 'user_message', { length: text.length }, { actor: context.actor.name });
      return addSource(tx, session, { kind: 'user', text });
    });
    return { id };
  },

  async reportUsage({ id, budget, amount, idempotency_key: key }, context) {
    return chargeUsage(context.gate, await reachableSession(context, id), {
      budget,
      amount,
      key,
      actor: context.actor.name,
    });
  },

  addLabels: async ({ id, labels, source }, context) =>
    labelSession(context, await reachableSession(context, id), labels, source),

  renewSession: async ({ id, ttl }, context) =>
    renewSession(context, await reachableSession(context, id), ttl),

  async revokeSession({ id }, context) {
    const { gate, actor } = context;
    const session = await reachableSession(context, id);
    await gate.store.transact(async (tx) => {
      await noteEnding(tx, session, actor.kind === 'session' ? 'agent' : 'operator');
      await revokeSession(tx, session, actor.name);
    });
    await stopCallsUnder(context, { kind: 'session', name: id }, 'Its session has ended.');
    return { id, revoked: true };
  },
};
