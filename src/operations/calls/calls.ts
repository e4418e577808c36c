import { setImmediate as nextTurn } from 'node:timers/promises';
import { usableTools } from '../../policy/decide/grants.js';
import { statusOf } from '../../policy/call/lifecycle.js';
import { mayVote } from '../../policy/decide/voting.js';
import { getCall, moveCall, OVERDUE_MS, untilFresh, type CallRow } from '../../store/calls/calls.js';
import { pendingCalls, type Reader } from '../../store/calls/inbox.js';
import { thoseInRoles } from '../../store/sessions/roles.js';
import { getSession } from '../../store/sessions/sessions.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { outsideRoles } from '../access/confine.js';
import { issuersOf, sessionOf, type Actor, type RequestContext, type Handlers } from '../gate.js';
import { isNamedIn, namesOfPerson } from '../access/own-names.js';
import { lastUserWords } from '../../store/sessions/user-words.js';
import { briefedView } from './briefing/index.js';
import { atRest, awaitCall, finished, launch, submit } from './submit.js';
import { viewOf } from './view.js';
import { auditCall } from '../../store/audit/events.js';

/** A session sees its own calls, an issuer those of its sessions, and a person those that were put to them or their groups. */
async function maySee({ gate, actor }: RequestContext, call: CallRow): Promise<boolean> {
  if (actor.kind === 'admin' || actor.kind === 'operator') return true;
  if (actor.kind === 'session') return call.sessionId === actor.id;
  if (actor.kind === 'issuer')
    return issuersOf(actor).includes((await getSession(gate.store, call.sessionId))?.issuerId ?? '');
  return isNamedIn(actor, call.confirmers) || roleTowards(actor, call) === 'approver';
}

/** An approver whose groups were not asked sees their own call as any principal does. */
function roleTowards({ kind, groups }: Actor, call: CallRow): Actor['kind'] {
  return kind !== 'approver' || (call.askedAt !== undefined && mayVote(groups, call.approval))
    ? kind
    : 'principal';
}

export function readerOf(actor: Actor): Reader {
  const { kind, groups, roles, otherwise } = actor;
  if (kind === 'issuer') return { issuers: issuersOf(actor), roles };
  const asked = (as: Actor['kind']): Reader => ({
    confirmer: namesOfPerson(actor),
    groups: as === 'approver' ? groups : undefined,
  });
  if (kind === 'admin' || kind === 'operator')
    return { operator: true, roles, ...(otherwise && asked(otherwise)) };
  return asked(kind);
}

/** A call that is not for this reader looks like one that does not exist. */
export async function visibleCall(context: RequestContext, id: string): Promise<CallRow> {
  const call = await getCall(context.gate.store, id);
  if (!call || !(await maySee(context, call))) throw notFound('call');
  return call;
}

export function tooLate(call: CallRow, what: string): ToolgateError {
  const status = statusOf(call.state);
  return new ToolgateError(409, 'wrong_state', `The call is ${status}, so ${what}.`, { status });
}

export const callHandlers: Handlers<'listTools' | 'startCall' | 'getCall' | 'executeCall' | 'listApprovals'> =
  {
    listTools(_, { gate, actor }) {
      const tools = usableTools(gate.policies.current, sessionOf(actor)).map((tool) => {
        const { name, description, inputSchema, outputSchema, sideEffect } = tool;
        return {
          name,
          description,
          input_schema: inputSchema,
          output_schema: outputSchema,
          side_effect: sideEffect,
          ...(!tool.run && { runs_in_client: true }),
        };
      });
      return Promise.resolve({ tools });
    },

    async startCall(
      { idempotency_key: idempotencyKey, dry_run: dryRun, wait: ms, ...rest },
      { gate, actor, signal },
    ) {
      return viewOf(
        await submit(gate, sessionOf(actor), { ...rest, idempotencyKey, dryRun }, { ms, signal }),
        'session',
      );
    },

    async getCall({ id, wait: ms }, context) {
      const call = await visibleCall(context, id);
      const now =
        ms && !finished(call)
          ? await awaitCall(context.gate, call.id, finished, { ms, signal: context.signal })
          : call;
      // It may have been put to other groups meanwhile.
      if (now !== call && !(await maySee(context, now))) throw notFound('call');
      return briefedView(context, now, roleTowards(context.actor, now));
    },

    executeCall: ({ id, wait: ms }, context) =>
      untilFresh(async () => {
        const { gate, signal } = context;
        const call = await visibleCall(context, id);
        if (!call.request.dryRun || (call.dryRun && call.state !== 'previewed'))
          throw tooLate(call, 'it is not a proposal that can be executed');
        if (!call.dryRun) return viewOf(await awaitCall(gate, call.id, atRest, { ms, signal }), 'session');

        const fresh = {
          approval: undefined,
          finishedAt: undefined,
          dueAt: new Date(Date.now() + OVERDUE_MS),
        };
        const stillProposed = {
          state: 'previewed',
          changes: { dryRun: true, approval: call.approval },
        } as const;
        const reopened = await gate.store.transact((tx) => {
          auditCall(tx, call, 'execution_requested', { digest: call.digest });
          // In a workflow of its own: the proposal's may not have closed yet.
          return moveCall(tx, call, {
            ...fresh,
            state: 'received',
            dryRun: false,
            workflowId: `${call.id}-execute`,
          });
        });
        return viewOf(
          await awaitCall(gate, call.id, atRest, {
            ms,
            signal,
            start: () => launch(gate, reopened, stillProposed),
          }),
          'session',
        );
      }),

    async listApprovals({ limit, after }, context) {
      const { gate, actor } = context;
      const calls = await pendingCalls(gate.store, readerOf(actor), limit, after);
      const other = outsideRoles(actor, ['approver', 'principal']);
      const ids = calls.map(({ id, sessionId }) => ({ callId: id, sessionId }));
      const operated = other ? await thoseInRoles(gate.store, ids, actor.roles) : ids;
      const words = await lastUserWords(gate.store, calls);
      const views = [];
      for (const [index, call] of calls.entries()) {
        const reader = other && !operated.some(({ callId }) => callId === call.id) ? other : actor;
        // A diff can take a while, so other requests get in between two calls.
        views.push(await briefedView(context, call, roleTowards(reader, call), () => nextTurn(words[index])));
      }
      return { calls: views };
    },
  };
