import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Role } from '../api/operation.js';
import { authenticate, authorize } from '../operations/access/authenticate.js';
import type { Actor, RequestContext, Gate } from '../operations/gate.js';
import type { RoleLimit } from '../operations/access/role-limits.js';
import { takeShare } from './overload.js';

const actors = new WeakMap<FastifyRequest, Actor>();
const waits = new WeakMap<Gate, Set<AbortController>>();

export function bearerToken({ headers }: FastifyRequest): string | undefined {
  return /^Bearer +(\S+) *$/i.exec(headers.authorization ?? '')?.[1];
}

/** An `onRequest` hook, so that a caller who is refused has no body read. */
export function requireRole(
  gate: Gate,
  who: readonly Role[],
  tokenOf = bearerToken,
  limit?: RoleLimit,
): (request: FastifyRequest) => Promise<void> {
  return async (request) => {
    const actor = await authenticate(gate, tokenOf(request));
    authorize(actor, who, limit);
    const { kind, session } = actor;
    const user = session && `${session.issuerId} ${session.principal.id}`;
    takeShare(request, { isOperator: kind === 'operator' || kind === 'admin', user });
    actors.set(request, actor);
  };
}

/** Aborts when the caller hangs up or the gateway drains. */
export function signalOf(gate: Gate, reply: FastifyReply): AbortSignal {
  const controller = new AbortController();
  const open = waits.get(gate) ?? new Set();
  waits.set(gate, open.add(controller));
  reply.raw.once('close', () => {
    open.delete(controller);
    if (!reply.raw.writableFinished) controller.abort();
  });
  return controller.signal;
}

/** Makes every request that is only waiting answer now, with its call as it stands. */
export function endWaits(gate: Gate): void {
  for (const controller of waits.get(gate) ?? []) controller.abort();
}

/** For a route behind `requireRole`. */
export function requestContextOf(gate: Gate, request: FastifyRequest, reply: FastifyReply): RequestContext {
  const actor = actors.get(request);
  if (!actor) throw new Error(`the route ${request.routeOptions.url} does not authenticate`);
  return { gate, actor, signal: signalOf(gate, reply) };
}
