import { request } from 'undici';
import { OutboundAgent, refusedByProxy } from '../../outbound/agent.js';
import { urlAllowed } from '../../policy/arguments/guards.js';
import type { HttpAction } from '../../policy/actions/http.js';
import { notReached, unsendable, type Invocation } from '../invocation.js';
import { describeError, NEVER_SENT, type Outcome } from '../outcome.js';
import { readText, type Unreadable } from './body.js';
import { withCredentials, withHeader } from './credentials.js';
import { buildRequest, type HttpRequest } from './request.js';
import { outcomeOf } from './response.js';
import { Tokens, type OAuth } from './tokens.js';

const MAX_REDIRECTS = 5;

function lost(error: unknown): Outcome {
  const { code } = error as NodeJS.ErrnoException;
  // Waiting would not mend a header that the client refuses to send.
  if (code === 'UND_ERR_INVALID_ARG' && !refusedByProxy(error)) return unsendable(error);
  const sent = !NEVER_SENT.test(String(code)) && !refusedByProxy(error);
  const note = sent ? 'The connection to the tool broke.' : 'The tool could not be reached.';
  return {
    kind: sent ? 'unknown' : 'failed',
    code: 'unavailable',
    outage: true,
    note,
    detail: describeError(error),
  };
}

export class HttpBackend {
  // The tool's deadline is the only time limit.
  readonly #agent = new OutboundAgent({ headersTimeout: 0, bodyTimeout: 0 });
  readonly #tokens = new Tokens(this.#agent);

  async run(action: HttpAction, invocation: Invocation): Promise<Outcome> {
    let built: HttpRequest;
    try {
      built = withCredentials(buildRequest(action, invocation), action, invocation);
    } catch (error) {
      return unsendable(error);
    }
    if (invocation.account) built = withHeader(built, 'authorization', `Bearer ${invocation.account.token}`);
    const auth = action.api?.auth;
    return auth?.kind === 'oauth2'
      ? this.#sendWithToken(action, invocation, built, auth)
      : this.#send(action, invocation, built).catch(lost);
  }

  close(): Promise<void> {
    return this.#agent.end();
  }

  /** A 401 had no effect, so even a write can be sent once more with a new token. */
  async #sendWithToken(
    action: HttpAction,
    invocation: Invocation,
    built: HttpRequest,
    auth: OAuth,
    rejected?: string,
  ): Promise<Outcome> {
    const token = await this.#tokens.get(auth, invocation, rejected);
    if (typeof token !== 'string') return { ...token, kind: 'failed' };
    const held = await invocation.heldBack?.(rejected !== undefined);
    if (held) return held;
    // The wait for the token may have outlasted the claim on this attempt.
    if (Date.now() >= invocation.deadline) return notReached(invocation.timeoutMs);
    const outcome = await this.#send(
      action,
      invocation,
      withHeader(built, 'authorization', `Bearer ${token}`),
    ).catch(lost);
    const again = outcome.kind === 'failed' && outcome.unauthorized && rejected === undefined;
    return again ? this.#sendWithToken(action, invocation, built, auth, token) : outcome;
  }

  async #send(
    action: HttpAction,
    invocation: Invocation,
    { url, headers, body }: HttpRequest,
    hopsLeft = MAX_REDIRECTS,
  ): Promise<Outcome> {
    const { method, hosts, otherHosts = [] } = action;
    const { signal } = invocation.context;
    const response = await request(url, { method, headers, body, signal, dispatcher: this.#agent });
    const { statusCode: status } = response;
    const text = await readText(response).catch((error: unknown): Unreadable => {
      // The status line already said how it went.
      if (status < 500 && !signal.aborted)
        return { kind: 'unreadable', reason: 'it was cut off', cutOff: true };
      throw error;
    });

    const { location } = response.headers;
    if (
      method === 'GET' &&
      // An effect may have happened before the redirect, whatever lies behind it.
      !action.writes &&
      status >= 300 &&
      status < 400 &&
      typeof location === 'string' &&
      URL.canParse(location, url.href)
    ) {
      const next = new URL(location, url);
      const sameOrigin = next.origin === url.origin;
      if (
        hopsLeft === 0 ||
        !(hosts ? [hosts, ...otherHosts].every((list) => urlAllowed(next.href, list)) : sameOrigin)
      ) {
        return {
          kind: 'failed',
          code: 'tool_error',
          note: 'The address redirects to one that is not allowed.',
          detail: `redirect to ${next.href}`,
        };
      }
      // The manifest's headers may hold credentials meant for the first host.
      const kept = sameOrigin ? headers : { 'user-agent': 'toolgate' };
      return this.#send(action, invocation, { url: next, headers: kept }, hopsLeft - 1);
    }
    return outcomeOf(action, invocation, { status, headers: response.headers, text });
  }
}
