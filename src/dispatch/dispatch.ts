import { redactorFor } from '../config/known-secrets.js';
import { redactorOf, type Masked, type Redactor } from '../masking/redactor.js';
import { traitsOf } from '../policy/actions/traits.js';
import { withAbsolutePaths } from '../policy/arguments/guards.js';
import { scopeFor } from '../policy/context/scope.js';
import type { Action, Fact, Purpose } from '../policy/policy.js';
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
  { policy, session, callId, tool, args, after }: CallScope,
  { action, purpose, facts = {}, result = null, preview = null, ...terms }: Request,
  { given, bearer, account }: Credentials,
  { signal, ...fromDoor }: { signal: AbortSignal } & Pick<Invocation, 'afterwards' | 'traceparent'>,
): Invocation {
  const secrets = valuesOf(given);
  const idempotencyKey = purpose === 'undo' ? `${callId}:undo` : callId;
  const { id: sessionId, principal, agent } = session;
  const ofUndo = purpose === 'undo' && { facts, preview };
  const context = { callId, idempotencyKey, sessionId, principal, agent, secrets, signal, ...ofUndo };
  const ofCall = purpose !== 'fact' && { call: { id: callId, key: idempotencyKey }, result, preview };
  // These do not start in the manifest's folder, and must open the very file that the guard checked.
  const server = 'server' in action ? own(policy.manifest.mcp_servers, action.server) : undefined;
  if (tool?.guards && (action.kind === 'function' || server?.command))
    args = withAbsolutePaths(tool.guards, args, policy.baseDir);
  const values = { ...facts, result: after?.result ?? null, ...ofCall, secrets };
  const scope = scopeFor({ caller: session, args, now: Date.now(), values }, tool);
  // An undo's preview is of the effect, and no bound on the undo itself.
  const inputs = { args, result, preview: purpose === 'run' ? preview : undefined };
  return { ...terms, ...fromDoor, ...inputs, policy, purpose, bearer, account, context, scope };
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
  const session = { ...callScope.session, agent: callScope.session.agents[0] || null };
  const scope = { ...callScope, session };
  const used: Credentials[] = [];
  const send = (): Promise<Outcome> =>
    traceDispatch(purpose, action.kind, (traceparent) =>
      throughDoor(request, async (signal, afterwards) => {
        const credentials = await credentialsFor(deps, scope, request, signal, used[0]);
        if ('kind' in credentials) return credentials;
        used.push(credentials);
        signal.throwIfAborted();
        const fromDoor = { signal, afterwards, traceparent };
        return deps.backends.open(action, invocationFor(scope, request, credentials, fromDoor));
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

function within(...limits: number[]): Terms {
  return { timeoutMs: Math.min(...limits), deadline: Date.now() + Math.min(...limits) };
}

function actionOf({ tool }: ToolInvocation, purpose: Purpose): Omit<Request, keyof Terms> {
  if (!tool[purpose]) throw new Error(`${tool.name} has no ${purpose}`);
  return { action: tool[purpose], purpose, secrets: tool.secrets };
}

/** Looks a fact up. Its value can still hold a secret. */
export function askFact(deps: Dispatcher, scope: CallScope, fact: Fact, facts: JsonObject): Promise<Outcome> {
  const { action, secrets, timeoutMs } = fact;
  return dispatch(deps, scope, {
    action,
    secrets,
    facts,
    purpose: 'fact',
    ...within(timeoutMs, LONGEST_LOOKUP_MS),
  });
}

/** Runs one of a tool's actions that change nothing. */
export function askTool(
  deps: Dispatcher,
  scope: ToolInvocation,
  purpose: 'preview' | 'reconcile',
): Promise<Answer> {
  const terms = within(scope.tool.timeoutMs, purpose === 'preview' ? LONGEST_LOOKUP_MS : Infinity);
  return dispatch(deps, scope, { ...actionOf(scope, purpose), ...terms });
}

/** Sends a call, or its undo. */
export async function send(
  deps: Dispatcher,
  checked: Checked,
  inputs: Inputs = {},
  deadline?: number,
): Promise<Answer> {
  const { invocation, purpose } = checked;
  const terms = { checked, ...within(invocation.tool.timeoutMs), ...(deadline && { deadline }) };
  await pausePoint('claimed', checked);
  const answer = await dispatch(deps, invocation, { ...inputs, ...terms, ...actionOf(invocation, purpose) });
  await pausePoint('answered', checked);
  return answer;
}
