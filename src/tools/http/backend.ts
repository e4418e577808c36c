import { request } from 'undici';
import { OutboundAgent, refusedByProxy, type Pass } from '../../outbound/agent.js';
import { urlAllowed } from '../../policy/arguments/guards.js';
import type { HttpAction } from '../../policy/actions/http.js';
import { unsendable, type Again, type Invocation, type Line, type Opened } from '../invocation.js';
import { describeError, NEVER_SENT, type Outcome } from '../outcome.js';
import { readText, type Unreadable } from './body.js';
import { withCredentials } from './credentials.js';
import { buildRequest, type HttpRequest } from './request.js';
import { outcomeOf } from './response.js';

const MAX_REDIRECTS = 5;

function lost(error: unknown, connected = true): Outcome {
  const { code } = error as NodeJS.ErrnoException;
  // Waiting would not mend a header that the client refuses to send.
  if (code === 'UND_ERR_INVALID_ARG' && !refusedByProxy(error)) return unsendable(error);
  const sent = connected && !NEVER_SENT.test(String(code)) && !refusedByProxy(error);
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

  async open(action: HttpAction, invocation: Invocation): Promise<Opened> {
    let built: HttpRequest;
    try {
      built = withCredentials(buildRequest(action, invocation), action, invocation);
    } catch (error) {
      return unsendable(error);
    }
    return this.#connect(action, invocation, built, MAX_REDIRECTS);
  }

  close(): Promise<void> {
    return this.#agent.end();
  }

  #connect(
    action: HttpAction,
    invocation: Invocation,
    built: HttpRequest,
    hopsLeft: number,
  ): Promise<Opened> {
    const send: Line['send'] = (pass) => this.#send(action, invocation, built, hopsLeft, pass).catch(lost);
    return this.#agent.connectTo(built.url).then(
      () => ({ kind: 'open', send }),
      (error: unknown) => lost(error, false),
    );
  }

  async #send(
    action: HttpAction,
    invocation: Invocation,
    { url, headers, body }: HttpRequest,
    hopsLeft: number,
    pass: Pass,
  ): Promise<Outcome | Again> {
    const { method, hosts, otherHosts = [] } = action;
    const { signal } = invocation.context;
    const response = await this.#agent.withPass(pass, (dispatcher) =>
      request(url, { method, headers, body, signal, dispatcher }),
    );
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
      return {
        kind: 'again',
        open: () => this.#connect(action, invocation, { url: next, headers: kept }, hopsLeft - 1),
      };
    }
    return outcomeOf(action, invocation, { status, headers: response.headers, text });
  }
}
