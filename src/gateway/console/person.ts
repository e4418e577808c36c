import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Role } from '../../api/operation.js';
import { adminTokens } from '../../operations/access/authenticate.js';
import type { Actor, Gate } from '../../operations/gate.js';
import { ToolgateError } from '../../api/error.js';
import type { Part } from '../../store/secret/derived-keys.js';
import {
  createSignIn,
  endSignIn,
  findSignIn,
  groupsAsked,
  type Person,
} from '../../store/sessions/sign-ins.js';
import { takeShare } from '../overload.js';
import { readCookie, setCookie } from './cookies.js';

const SIGN_IN_MS = 8 * 60 * 60 * 1000;

export interface SignedIn extends Person {
  /** What each request that changes something must send as `X-CSRF-Token`. */
  csrfToken: string;
}

const people = new WeakMap<FastifyRequest, SignedIn>();

/** Ties a sign-in to the setting that allowed it: dropping an admin token, or new OIDC groups, sign those people out. */
function voucherParts(
  { settings }: Gate,
  { method, approver, operator }: Person,
  adminToken?: string,
): Part[] {
  const { devSignInToken, oidc } = settings;
  const setting = { key: '', admin: adminToken, dev: devSignInToken, oidc: JSON.stringify(oidc) }[method];
  // A gateway of 0.1.0 takes whoever is no approver for an operator, so it must not accept the sign-in of a mere user.
  return [approver || operator ? 'voucher' : 'user voucher', method, setting ?? null];
}

function isVouched(gate: Gate, found: Person & { voucher: string }): boolean {
  return (found.method === 'admin' ? adminTokens(gate.settings) : [undefined]).some((adminToken) =>
    gate.store.keyring.verifyLasting(found.voucher, 'cookie', ...voucherParts(gate, found, adminToken)),
  );
}

/** `shown` is the token that the person signed in with, if any. */
export async function signIn(gate: Gate, reply: FastifyReply, person: Person, shown?: string): Promise<void> {
  const voucher = gate.store.keyring.sign('cookie', ...voucherParts(gate, person, shown));
  const earlier = readCookie(gate, reply.request, 'sign_in');
  const token = await gate.store.transact(async (tx) => {
    if (earlier) await endSignIn(tx, earlier);
    return createSignIn(tx, person, voucher, new Date(Date.now() + SIGN_IN_MS));
  });
  setCookie(gate, reply, 'sign_in', token, SIGN_IN_MS);
}

/** Read from the database on every request, so a sign-out or a revocation holds on every gateway at once. */
export async function whoIsSignedIn(gate: Gate, request: FastifyRequest): Promise<SignedIn | undefined> {
  const token = readCookie(gate, request, 'sign_in');
  const found = token && (await findSignIn(gate.store, token));
  if (!found || !isVouched(gate, found)) return undefined;
  const groups = found.method === 'dev' ? await groupsAsked(gate.store) : found.groups;
  return { ...found, groups, csrfToken: gate.store.keyring.sign('cookie', 'csrf', token) };
}

function forged(): ToolgateError {
  return new ToolgateError(
    403,
    'csrf',
    'This request did not come from the current console. Reload the page.',
  );
}

/** No other origin can send our header without a preflight, and no console route answers one. */
export function refuseOtherOrigins({ headers }: FastifyRequest): void {
  if (!headers['x-csrf-token'] || (headers['sec-fetch-site'] ?? 'same-origin') !== 'same-origin')
    throw forged();
}

/** An `onRequest` hook, so that someone who is refused has no body read. */
export function requirePerson(gate: Gate): (request: FastifyRequest) => Promise<void> {
  return async (request) => {
    const person = await whoIsSignedIn(gate, request);
    if (!person) throw new ToolgateError(401, 'unauthorized', 'Sign in to the console first.');
    if (request.method !== 'GET') {
      refuseOtherOrigins(request);
      const token = readCookie(gate, request, 'sign_in') ?? null;
      if (!gate.store.keyring.verifyLasting(request.headers['x-csrf-token'], 'cookie', 'csrf', token))
        throw forged();
    }
    const isOperator = person.operator || person.roles !== undefined;
    takeShare(request, { isOperator, user: `console ${person.name}` });
    people.set(request, person);
  };
}

/** For a route behind `requirePerson`. */
export function personOf(request: FastifyRequest): SignedIn {
  const person = people.get(request);
  if (!person) throw new Error(`the route ${request.routeOptions.url} does not authenticate`);
  return person;
}

function roleFor({ method, approver, operator }: Person, who: readonly Role[]): Actor['kind'] {
  // The admin token stands for no person, so it never confirms for a principal who has its name.
  if (method === 'admin' || (operator && who.includes('operator'))) return 'operator';
  return approver && (who.includes('approver') || !who.includes('principal')) ? 'approver' : 'principal';
}

/** The person in whichever of their roles an operation takes. `perform` refuses one who has none of them. */
export function actorFor(person: Person, who: readonly Role[]): Actor {
  const { method, keyId, name, groups, roles, approver, principalIds } = person;
  const actor: Actor = {
    kind: roleFor(person, who),
    id: keyId ?? `${method}:${name}`,
    name,
    groups,
    principalIds,
    playsAnyone: method === 'dev',
  };
  if (!roles || !who.includes('operator')) return actor;
  return { ...actor, kind: 'operator', roles, otherwise: approver ? 'approver' : 'principal' };
}
