import { accessFor, type Access } from '../../oauth/access.js';
import { OAuthProblem } from '../../oauth/problem.js';
import { mapStrings } from '../../policy/values/json.js';
import type { Action } from '../../policy/policy.js';
import { serviceFor } from '../../policy/actions/services.js';
import { isShared, type Owner } from '../../store/accounts/accounts.js';
import { notReached, type Invocation } from '../../tools/invocation.js';
import { describeError, type Outcome } from '../../tools/outcome.js';
import { createScrubber } from '../../tools/scrub.js';
import type { Dispatcher } from '../dependencies.js';

const NOTE = "The tool's credentials are not available.";

/** Reported as an outage that is already over: the call is then judged again, and that is where it waits for the account. */
function notConnected(service: string): Outcome {
  const note = `The ${service} account is not connected.`;
  return { kind: 'failed', code: 'unavailable', note, detail: note, outage: true, retryAfterMs: 0 };
}

function noToken(service: string, error: unknown): Outcome {
  const known = error instanceof OAuthProblem ? error : undefined;
  const detail = `the token for ${service} could not be had: ${known?.message ?? describeError(error)}`;
  const outage = known?.kind !== 'setup' || undefined;
  return { kind: 'failed', code: 'unavailable', note: NOTE, detail, outage };
}

/** Runs an action. If its service wants OAuth, with the token of the owner's account and no other. */
export function runAsAccount(
  { backends, store, env }: Dispatcher,
  owner: Owner,
  action: Action,
  invocation: Invocation,
): Promise<Outcome> {
  const { policy, deadline, timeoutMs, context } = invocation;
  const service = serviceFor(policy, action);
  if (!service) return backends.run(action, invocation);
  if (!store) {
    const detail = `${service.name} is used with a connected account, and there is none here; give the fact inline`;
    return Promise.resolve({ kind: 'failed', code: 'unavailable', note: NOTE, detail });
  }
  const { signal } = context;
  const late = new Promise<'late'>((resolve) => signal.addEventListener('abort', () => resolve('late')));

  const send = async (rejected?: string): Promise<Outcome> => {
    let access: Access | 'late' | undefined;
    try {
      access = await Promise.race([
        accessFor({ store, env, policy, service }, owner, { rejected, signal }),
        late,
      ]);
    } catch (error) {
      return signal.aborted ? notReached(timeoutMs) : noToken(service.name, error);
    }
    const held = await invocation.heldBack?.(rejected !== undefined);
    if (held) return held;
    // The wait for the token may have outlasted the claim on this attempt.
    if (access === 'late' || Date.now() >= deadline) return notReached(timeoutMs);
    if (!access) return notConnected(service.name);

    const { account, grant } = access;
    const tokens = [grant.access, ...(grant.refresh ? [grant.refresh] : [])];
    // Searching every result for every user's tokens would cost each call more, the more users there are.
    for (const token of tokens) invocation.mask(token, !isShared(account));
    const key = `${account.id} ${account.connectedAt?.getTime()}`;
    const outcome = await backends.run(action, { ...invocation, account: { key, token: grant.access } });
    // A 401 had no effect, so even a write can be sent once more.
    if (outcome.kind === 'failed' && outcome.unauthorized && rejected === undefined)
      return send(grant.access);
    // A fact is otherwise kept as it came, and no rule has a use for a token.
    const isFact = invocation.purpose === 'fact' && outcome.kind === 'done';
    return isFact ? { ...outcome, value: mapStrings(outcome.value, createScrubber(tokens)) } : outcome;
  };
  return send();
}
