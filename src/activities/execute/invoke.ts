import { withAbsolutePaths } from '../../policy/arguments/guards.js';
import { scopeFor } from '../../policy/context/scope.js';
import type { Json, JsonObject } from '../../policy/values/json.js';
import type { Action, Policy, Tool } from '../../policy/policy.js';
import { expireSecret } from '../../store/sessions/minted-secrets.js';
import type { Session } from '../../store/sessions/sessions.js';
import { traceDispatch } from '../../telemetry/tracing.js';
import { notReached, type Invocation } from '../../tools/invocation.js';
import { describeError, type Outcome } from '../../tools/outcome.js';
import { scrubJson } from '../../tools/scrub.js';
import type { Dispatcher } from '../dependencies.js';
import {
  ownSecrets,
  remember,
  scrubberFor,
  secretsFor,
  storedSecrets,
  type Scrub,
  type Secret,
} from './secrets.js';
import { runAsAccount } from '../connect/as-account.js';

/** The call on whose behalf something is dispatched. */
export interface CallScope {
  policy: Policy;
  session: Session;
  callId: string;
  tool?: Tool;
  args: JsonObject;
}

export interface ActionRequest extends Pick<
  Invocation,
  'purpose' | 'result' | 'preview' | 'timeoutMs' | 'attempt' | 'fence' | 'heldBack'
> {
  action: Action;
  secrets: string[];
  /** Facts that the action reads. */
  facts?: JsonObject;
  /** When the attempt must be over, if sooner than `timeoutMs` from now. */
  deadline?: number;
}

/** Facts and previews are looked up inside a step that Temporal gives ten minutes. */
const LONGEST_LOOKUP_MS = 9 * 60_000;

/** If that changes a result, the whole of it is kept beside it for the undo. */
function scrubbed(outcome: Outcome, scrub: Scrub | undefined): Outcome {
  if (!scrub) return outcome;
  if (outcome.kind === 'unreadable') return { ...outcome, reason: scrub(outcome.reason) };
  if (outcome.kind !== 'done')
    return { ...outcome, detail: scrub(outcome.detail), said: outcome.said && scrub(outcome.said) };
  const value = scrubJson(outcome.value, scrub);
  return value === undefined ? outcome : { kind: 'done', value, untrimmed: wholeAnswer(outcome) };
}

/** What the tool answered, with nothing masked or trimmed. It is for an undo alone. */
export function wholeAnswer({ value, untrimmed }: Extract<Outcome, { kind: 'done' }>): Json {
  return untrimmed === undefined ? value : untrimmed;
}

function dispatch(
  deps: Dispatcher,
  { policy, session, callId, tool, args }: CallScope,
  request: ActionRequest & Pick<Invocation, 'deadline' | 'mask'>,
  given: Secret[],
  signal: AbortSignal,
): Promise<Outcome> {
  const { action, purpose, facts = {}, result = null, preview = null } = request;
  const secrets = Object.fromEntries(given.map(({ name, value }) => [name, value]));
  const idempotencyKey = purpose === 'undo' ? `${callId}:undo` : callId;
  const { id: sessionId, principal, agent } = session;
  const context = {
    callId,
    idempotencyKey,
    sessionId,
    principal,
    agent,
    secrets,
    signal,
    ...(purpose === 'undo' && { facts, preview }),
  };
  const own: JsonObject =
    purpose === 'fact' ? {} : { call: { id: callId, key: idempotencyKey }, result, preview };
  // These do not start in the manifest's folder, and must open the very file that the guard checked.
  const local =
    action.kind === 'function' ||
    (action.kind === 'mcp' && policy.manifest.mcp_servers[action.server]?.command);
  const resolved = local && tool?.guards ? withAbsolutePaths(tool.guards, args, policy.baseDir) : args;
  const scope = scopeFor(
    { caller: session, args: resolved, now: Date.now(), values: { ...facts, ...own, secrets } },
    tool,
  );
  return traceDispatch(purpose, action.kind, (traceparent) =>
    runAsAccount(deps, session, action, {
      ...request,
      // An undo's preview is of the effect, and no bound on the undo itself.
      preview: purpose === 'run' ? request.preview : undefined,
      policy,
      args: resolved,
      context,
      scope,
      traceparent,
    }),
  );
}

/** Runs one action under its deadline, with its secrets. Only a fact's value, and `untrimmed`, can still hold one. */
export async function invoke(
  deps: Dispatcher,
  callScope: CallScope,
  request: ActionRequest,
): Promise<Outcome> {
  const { policy } = callScope;
  const lookup = request.purpose === 'fact' || request.purpose === 'preview';
  const timeoutMs = lookup ? Math.min(request.timeoutMs, LONGEST_LOOKUP_MS) : request.timeoutMs;
  const { deadline = Date.now() + timeoutMs } = request;
  // A parent chooses its child's name, so the outside world is told the one that the issuer vouched for.
  const session = { ...callScope.session, agent: callScope.session.agents[0] || null };
  const controller = new AbortController();
  const { signal } = controller;
  const timer = setTimeout(() => controller.abort(), deadline - Date.now());
  const late = new Promise<undefined>((resolve) =>
    signal.addEventListener('abort', () => resolve(undefined)),
  );
  // An API or a database cannot read the worker's environment or its files.
  const masked = ['http', 'sql'].includes(request.action.kind) ? [] : ownSecrets(deps);
  const mask = (secret: string, own = false): void => void masked.push(own ? secret : remember(secret));

  const send = async (mayMintAgain: boolean): Promise<Outcome> => {
    let secrets: Secret[] | undefined;
    try {
      const fetching = Promise.all([
        secretsFor(deps, policy, session, request.secrets, timeoutMs),
        storedSecrets(deps, policy, session),
      ]);
      const [given, others = []] = (await Promise.race([fetching, late])) ?? [];
      secrets = given;
      masked.push(...others, ...(given ?? []).map(({ value }) => value));
    } catch (error) {
      const note = "The tool's credentials are not available.";
      return { kind: 'failed', code: 'unavailable', outage: true, note, detail: describeError(error) };
    }
    const held = await request.heldBack?.(!mayMintAgain);
    if (held) return held;
    // By the clock and not by the timer: a worker that was frozen must not dispatch under a claim that has lapsed.
    if (!secrets || Date.now() >= deadline) return notReached(timeoutMs);

    const outcome = await dispatch(
      deps,
      { ...callScope, session },
      { ...request, timeoutMs, deadline, mask },
      secrets,
      signal,
    );
    const { store } = deps;
    const minted = secrets.flatMap(({ id }) => id ?? []);
    if (outcome.kind !== 'failed' || !outcome.unauthorized || !mayMintAgain || !store || minted.length === 0)
      return outcome;
    const expired = await Promise.allSettled(minted.map((id) => expireSecret(store, id)));
    return expired.every(({ status }) => status === 'fulfilled') ? send(false) : outcome;
  };

  const outcome = await send(true).finally(() => clearTimeout(timer));
  // Rules must see a fact as it is: a masked value would differ from anything that it is compared with.
  if (request.purpose === 'fact' && outcome.kind === 'done') return outcome;
  return scrubbed(outcome, scrubberFor(deps, policy, masked));
}

/** A request for one of a tool's own actions. */
export function requestFor(
  { secrets, timeoutMs }: Tool,
  purpose: ActionRequest['purpose'],
  action: Action,
): ActionRequest {
  return { action, purpose, secrets, timeoutMs };
}

export function problemOf(outcome: Exclude<Outcome, { kind: 'done' }>): string {
  return outcome.kind === 'unreadable'
    ? `the answer cannot be read: ${outcome.reason}`
    : outcome.detail.slice(0, 20_000);
}

/** Set when a fact, a preview or a hook gave no answer. Asking again does no harm, so a server's error counts too. */
export function outageIn(outcome: Outcome): { retryAfterMs?: number } | undefined {
  const away = outcome.kind === 'unknown' || (outcome.kind === 'failed' && outcome.outage);
  if (away) return { retryAfterMs: outcome.retryAfterMs };
  return outcome.kind === 'unreadable' && outcome.cutOff ? {} : undefined;
}
