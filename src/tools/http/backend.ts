import { request } from 'undici';
import { OutboundAgent, refusedByProxy, type Pass } from '../../outbound/agent.js';
import { urlAllowed } from '../../policy/arguments/guards.js';
import type { HttpAction } from '../../policy/actions/http.js';
import { unavailable, unsendable } from '../invocation.js';
import type { Again, Invocation, Line, Opened } from '../invocation.js';
import { describeError, NEVER_SENT, type Outcome } from '../outcome.js';
import { readText, type Unreadable } from './body.js';
import { withCredentials } from './credentials.js';
import { buildRequest, type HttpRequest } from './request.js';
import { outcomeOf } from './response.js';

const MAX_REDIRECTS = 5;
/** The tool's deadline is the only time limit. */
const LIMITS = { headersTimeout: 0, bodyTimeout: 0, connections: 1 };

type Exchange = { action: HttpAction; invocation: Invocation; agent: OutboundAgent };
type Hop = HttpRequest & Exchange & { hopsLeft: number };

function lost(error: unknown, connected = true): Outcome {
  const { code } = error as NodeJS.ErrnoException;
  // Waiting would not mend a header that the client refuses to send.
  if (code === 'UND_ERR_INVALID_ARG' && !refusedByProxy(error)) return unsendable(error);
  const sent = connected && !NEVER_SENT.test(String(code)) && !refusedByProxy(error);
  const note = sent ? 'The connection to the tool broke.' : 'The tool could not be reached.';
  return { ...unavailable(describeError(error), { outage: true, note }), kind: sent ? 'unknown' : 'failed' };
}

export class HttpBackend {
  // An exchange has an agent to itself, so that the connection which it opens is the one that it sends on.
  readonly #idle: [origin: string, OutboundAgent][] = [];
  readonly #used = new Set<OutboundAgent>();

  open(action: HttpAction, invocation: Invocation): Promise<Opened> {
    const built = withCredentials(buildRequest(action, invocation), action, invocation);
    const { origin } = built.url;
    const at = this.#idle.findLastIndex(([last]) => last === origin);
    const agent = this.#idle.splice(at, 1)[0]?.[1] ?? new OutboundAgent(LIMITS);
    // A connection with no request on it would keep a server that takes one at a time from all others.
    invocation.afterwards(() => (this.#used.delete(agent) ? this.#idle.push([origin, agent]) : agent.end()));
    return this.#connect({ ...built, action, invocation, agent, hopsLeft: MAX_REDIRECTS });
  }

  async close(): Promise<void> {
    await Promise.all(this.#idle.splice(0).map(([, agent]) => agent.end()));
  }

  #connect(hop: Hop): Promise<Opened> {
    const line: Line = { kind: 'open', send: (pass) => this.#send(hop, pass).catch(lost) };
    return hop.agent.connectTo(hop.url).then(
      () => line,
      (error: unknown) => lost(error, false),
    );
  }

  async #send(hop: Hop, pass: Pass): Promise<Outcome | Again> {
    const { action, invocation, url, headers, body, hopsLeft } = hop;
    const { method, hosts, otherHosts = [] } = action;
    const { signal } = invocation.context;
    const response = await hop.agent.withPass(pass, (dispatcher) =>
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
    const moved = status >= 300 && status < 400 && typeof location === 'string';
    // An effect may have happened before a redirect, whatever lies behind it.
    const next = moved && method === 'GET' && !action.writes && URL.parse(location, url.href);
    if (!next) this.#used.add(hop.agent);
    if (!next) return outcomeOf(action, invocation, { status, headers: response.headers, text });
    const sameOrigin = next.origin === url.origin;
    const allowed = hosts ? [hosts, ...otherHosts].every((list) => urlAllowed(next.href, list)) : sameOrigin;
    const note = 'The address redirects to one that is not allowed.';
    if (hopsLeft === 0 || !allowed)
      return { kind: 'failed', code: 'tool_error', note, detail: `redirect to ${next.href}` };
    // The manifest's headers may hold credentials meant for the first host.
    const sent = { url: next, headers: sameOrigin ? headers : { 'user-agent': 'toolgate' } };
    return { kind: 'again', open: () => this.#connect({ ...hop, ...sent, hopsLeft: hopsLeft - 1 }) };
  }
}
