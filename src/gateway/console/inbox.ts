import type { FastifyInstance } from 'fastify';
import { listsTool } from '../../operations/access/confine.js';
import type { Gate } from '../../operations/gate.js';
import { perform } from '../../operations/perform.js';
import type { Call } from '../../policy/call/call.js';
import { HANDOFF_TOOL } from '../../policy/policy.js';
import { mayVote, sameName } from '../../policy/decide/voting.js';
import type { Person } from '../../store/sessions/sign-ins.js';
import type { Inbox, Review } from '../../api/console.js';
import { registerEvents } from './events.js';
import { actorFor, personOf, requirePerson } from './person.js';

const PAGE_SIZE = 50;
const READERS = ['approver', 'operator', 'principal'] as const;

/** Only to explain a disabled button: the vote itself is judged when it is cast, and again when it is counted. */
function rightsOver({ approval, principal, briefing }: Call, person: Person): Review['may'] {
  const barred = (why: string): Review['may'] => ({ approve: false, reject: false, why });
  const unconfirmed =
    approval?.by === 'principal' || (approval?.by && !approval.votes.some((vote) => vote.principal));
  if (person.method === 'dev' ? unconfirmed : briefing?.yours && person.method !== 'admin')
    return { approve: true, reject: true, as: principal };
  if (approval?.by === 'principal') return barred('Only the person for whom it is made can confirm it.');
  if (!person.approver) return barred('Only an approver can decide. You are signed in as an operator.');
  if (!mayVote(person.groups, approval))
    return barred(`This is for ${approval?.approvers.join(' or ')} to decide.`);
  if (sameName(person.name, principal) || person.principalIds?.includes(principal ?? ''))
    return { approve: false, reject: true, why: 'You cannot approve a call that was made for you.' };
  return { approve: true, reject: true };
}

function reviewOf({ policies }: Gate, person: Person, call: Call): Review {
  // An approver learns of a tool only through a call that asks them.
  const operates = person.operator || listsTool(policies.current, person.roles ?? [], call.tool);
  const tool = call.approval || operates ? policies.current.tools.get(call.tool) : undefined;
  return {
    call,
    description: tool?.description,
    input_schema:
      call.status === 'pending_approval' && call.tool !== HANDOFF_TOOL ? tool?.inputSchema : undefined,
    may: rightsOver(call, person),
  };
}

export function registerInbox(app: FastifyInstance, gate: Gate): void {
  const signedIn = { onRequest: requirePerson(gate) };

  app.get<{ Querystring: { after?: unknown } }>(
    '/console/inbox',
    signedIn,
    async (request): Promise<Inbox> => {
      const person = personOf(request);
      const page = { limit: PAGE_SIZE, after: request.query.after };
      const { calls } = await perform('listApprovals', page, { gate, actor: actorFor(person, READERS) });
      return { reviews: calls.map((call) => reviewOf(gate, person, call)), next: calls[PAGE_SIZE - 1]?.id };
    },
  );

  app.get('/console/calls/:id', signedIn, async (request): Promise<Review> => {
    const person = personOf(request);
    const input = { ...(request.params as object) };
    return reviewOf(
      gate,
      person,
      await perform('getCall', input, { gate, actor: actorFor(person, READERS) }),
    );
  });

  registerEvents(app, gate, READERS);
}
