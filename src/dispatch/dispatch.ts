import { redactorFor } from '../config/known-secrets.js';
import { redactorOf, type Masked, type Redactor } from '../masking/redactor.js';
import { traitsOf } from '../policy/actions/traits.js';
import { withAbsolutePaths } from '../policy/arguments/guards.js';
import { scopeFor } from '../policy/context/scope.js';
import type { Action } from '../policy/policy.js';
import { own, type Json, type JsonObject } from '../policy/values/json.js';
import { traceDispatch } from '../telemetry/tracing.js';
import type { Invocation } from '../tools/invocation.js';
import { wholeAnswer, type Outcome } from '../tools/outcome.js';
import type { CallScope, Checked, ToolInvocation } from './checked.js';
import { credentialsFor, valuesOf, type Credentials, type Dispatcher } from './credentials.js';
import { pausePoint, throughDoor, type Terms } from './door.js';

/** An outcome with every secret masked, apart from in `untrimmed`. */
export type Answer = Outcome<Masked<Json>>;

/** What an action reads, beside its call's arguments. */
export interface Inputs extends Pick<Invocation, 'result' | 'preview' | 'attempt' | 'fence'> {
  facts?: JsonObject;
}

type Request = Inputs & Terms & { action: Action; purpose: Invocation['purpose']; secrets: string[] };

/** Facts and previews are looked up inside a step that Temporal gives ten minutes. */
const LONGEST_LOOKUP_MS = 9 * 60_000;

function invocationFor(
  { policy, session, callId, tool, args }: CallScope,
  { action, purpose, facts = {}, result = null, preview = null, ...request }: Request,
  { given, bearer, account }: Credentials,
  signal: AbortSignal,
): Omit<Invocation, 'afterwards'> {
  const secrets = valuesOf(given);
  const idempotencyKey = purpose === 'undo' ? `${callId}:undo` : callId;
  const { id: sessionId, principal, agent } = session;
  const ofUndo = purpose === 'undo' && { facts, preview };
  const context = { callId, idempotencyKey, sessionId, principal, agent, secrets, signal, ...ofUndo };
  const ofCall: JsonObject =
    purpose === 'fact' ? {} : { call: { id: callId, key: idempotencyKey }, result, preview };
  // These do not start in the manifest's folder, and must open the very file that the guard checked.
  const local =
    action.kind === 'function' ||
    ('server' in action && own(policy.manifest.mcp_servers, action.server)?.command);
  if (local && tool?.guards) args = withAbsolutePaths(tool.guards, args, policy.baseDir);
  const scope = scopeFor(
    { caller: session, args, now: Date.now(), values: { ...facts, ...ofCall, secrets } },
    tool,
  );
  const { timeoutMs, deadline, attempt, fence } = request;
  // An undo's preview is of the effect, and no bound on the undo itself.
  const judged = purpose === 'run' ? preview : undefined;
  return {
    policy,
    purpose,
    args,
    result,
    preview: judged,
    attempt,
    fence,
    bearer,
    account,
    context,
    scope,
    timeoutMs,
    deadline,
  };
}

/** If that changes a result, the whole of it is kept beside it for the undo. */
function maskedBy(redact: Redactor, outcome: Outcome): Answer {
  if (outcome.kind === 'unreadable') return { ...outcome, reason: redact(outcome.reason) };
  if (outcome.kind !== 'done')
    return { ...outcome, detail: redact(outcome.detail), said: redact(outcome.said) };
  const value = redact(outcome.value);
  return { ...outcome, value, ...(value !== outcome.value && { untrimmed: wholeAnswer(outcome) }) };
}

/** Takes one action through the door, with its credentials. */
async function dispatch(deps: Dispatcher, callScope: CallScope, request: Request): Promise<Answer> {
  const { action, purpose } = request;
  // A parent chooses its child's name, so the outside world is told the one that the issuer vouched for.
  const scope = {
    ...callScope,
    session: { ...callScope.session, agent: callScope.session.agents[0] || null },
  };
  const used: Credentials[] = [];
  const send = (): Promise<Outcome> =>
    traceDispatch(purpose, action.kind, (traceparent) =>
      throughDoor(request, async (signal, afterwards) => {
        const credentials = await credentialsFor(deps, scope, request, signal, used[0]);
        if ('kind' in credentials) return credentials;
        used.push(credentials);
        signal.throwIfAborted();
        return deps.backends.open(action, {
          ...invocationFor(scope, request, credentials, signal),
          traceparent,
          afterwards,
        });
      }),
    );
  let outcome = await send();
  // A 401 had no effect, so even a write can be sent once more, with new credentials.
  const renewable = used.some(({ bearer, given }) => bearer ?? given.some(({ id }) => id));
  if (outcome.kind === 'failed' && outcome.unauthorized && renewable) outcome = await send();

  const tokens = used.flatMap((one) => one.tokens);
  // Rules must see a fact as it is: a masked value would differ from anything that it is compared with. None needs a token.
  if (purpose === 'fact' && outcome.kind === 'done') return maskedBy(redactorOf(tokens, true), outcome);
  const more = used.flatMap(({ given, others }) => [...others, ...given.map(({ value }) => value)]);
  const known = traitsOf(action).remote ? { env: deps.env } : deps;
  return maskedBy(redactorFor(known, scope.policy, [...tokens, ...more]), outcome);
}

/** Looks a fact up. Its value can still hold a secret. */
export function askFact(
  deps: Dispatcher,
  scope: CallScope,
  fact: Pick<Request, 'action' | 'secrets' | 'timeoutMs' | 'facts'>,
): Promise<Outcome> {
  const timeoutMs = Math.min(fact.timeoutMs, LONGEST_LOOKUP_MS);
  return dispatch(deps, scope, { ...fact, purpose: 'fact', timeoutMs, deadline: Date.now() + timeoutMs });
}

/** Runs one of a tool's actions that change nothing. */
export function askTool(
  deps: Dispatcher,
  scope: ToolInvocation,
  purpose: 'preview' | 'reconcile',
): Promise<Answer> {
  const { secrets, [purpose]: action } = scope.tool;
  if (!action) throw new Error(`${scope.tool.name} has no ${purpose}`);
  const timeoutMs = Math.min(scope.tool.timeoutMs, purpose === 'preview' ? LONGEST_LOOKUP_MS : Infinity);
  return dispatch(deps, scope, { action, purpose, secrets, timeoutMs, deadline: Date.now() + timeoutMs });
}

/** Sends a call, or its undo. */
export async function send(
  deps: Dispatcher,
  checked: Checked,
  inputs: Inputs = {},
  deadline?: number,
): Promise<Answer> {
  const { invocation, purpose } = checked;
  const { secrets, timeoutMs, [purpose]: action } = invocation.tool;
  if (!action) throw new Error(`${invocation.tool.name} has no ${purpose}`);
  const terms = { checked, timeoutMs, deadline: deadline ?? Date.now() + timeoutMs };
  await pausePoint('claimed', checked);
  const answer = await dispatch(deps, invocation, { ...inputs, ...terms, action, purpose, secrets });
  await pausePoint('answered', checked);
  return answer;
}
