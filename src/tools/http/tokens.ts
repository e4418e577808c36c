import { LRUCache } from 'lru-cache';
import { request, type Dispatcher } from 'undici';
import { z } from 'zod';
import { FORM_TYPE, type Auth } from '../../policy/actions/http.js';
import { hashOf } from '../../policy/values/json.js';
import { timedOut, type Invocation } from '../invocation.js';
import { describeError, type Fault } from '../outcome.js';
import { parseBody, readText } from './body.js';
import { basic, credentialOf } from './credentials.js';
import { encodeForm } from './form.js';
import { signsOf } from './status.js';

export type OAuth = Extract<Auth, { kind: 'oauth2' }>;

interface Token {
  value: string;
  renewAt: number;
  expiresAt: number;
}

/** One client at one authorization server. */
interface Client {
  token?: Token;
  asking?: Promise<Token | Fault>;
  /** Set once the server has taken the client's secret in the form and not in a header. */
  inForm?: boolean;
}

const TIMEOUT_MS = 30_000;
const RENEW_EARLY_MS = 60_000;
const UNSTATED_LIFE_S = 3600;
const NOTE = "The tool's credentials are not available.";

const granted = z.object({
  access_token: z.string().regex(/^[\x21-\x7e]+$/),
  // Some servers send it as text.
  expires_in: z.coerce.number().positive().catch(UNSTATED_LIFE_S),
});
// The rest of a refusal stays out of the record: it may quote what was sent.
const refused = z.object({ error: z.string().regex(/^[\w.-]{1,64}$/) });

/** Access tokens from the client-credentials grant. Calls share them, and they never leave this process's memory. */
export class Tokens {
  readonly #clients = new LRUCache<string, Client>({ max: 1000 });

  constructor(private readonly dispatcher: Dispatcher) {}

  /** A token, already masked, or why there is none. `rejected` is one that the API has just answered with 401. */
  async get(auth: OAuth, invocation: Invocation, rejected?: string): Promise<string | Fault> {
    const id = credentialOf(auth.clientId, invocation);
    const secret = credentialOf({ secret: auth.clientSecret }, invocation);
    const key = hashOf([auth.tokenUrl, id, secret, auth.params]);
    const client = this.#clients.get(key) ?? {};
    this.#clients.set(key, client);
    // Of many calls that are refused together, only the first finds its token here.
    if (client.token?.value === rejected) client.token = undefined;

    let token: Token | Fault | undefined = client.token;
    if (!token || Date.now() >= token.renewAt) {
      const header = basic(encodeURIComponent(id), encodeURIComponent(secret), invocation);
      client.asking ??= this.#ask(auth, client, { id, secret, header }).finally(
        () => (client.asking = undefined),
      );
      token = await Promise.race([client.asking, aborted(invocation)]);
      if (!('value' in token) && client.token && Date.now() < client.token.expiresAt) token = client.token;
    }
    if (!('value' in token)) return token;
    invocation.mask(token.value);
    return token.value;
  }

  /** Under its own time limit, because the calls that wait for it have different ones. Never throws. */
  async #ask(
    { tokenUrl, params }: OAuth,
    client: Client,
    { id, secret, header }: { id: string; secret: string; header: string },
  ): Promise<Token | Fault> {
    const asked = Date.now();
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const post = (inForm: boolean): Promise<Dispatcher.ResponseData> =>
      request(tokenUrl, {
        method: 'POST',
        headers: {
          accept: 'application/json',
          'content-type': FORM_TYPE,
          'user-agent': 'toolgate',
          ...(!inForm && { authorization: header }),
        },
        body: encodeForm({
          ...params,
          grant_type: 'client_credentials',
          ...(inForm && { client_id: id, client_secret: secret }),
        }),
        signal,
        dispatcher: this.dispatcher,
      });
    try {
      let inForm = client.inForm ?? false;
      let response = await post(inForm);
      // RFC 6749 has two ways for a client to name itself, and many servers take only one.
      if ([400, 401, 403].includes(response.statusCode)) {
        await response.body.dump();
        response = await post((inForm = !inForm));
      }
      const { statusCode: status, headers } = response;
      const text = await readText(response);
      const parsed = typeof text === 'string' ? parseBody(text, '', true) : text;
      const body = parsed.kind === 'done' ? parsed.value : null;
      const { data } = granted.safeParse(body);
      if (status >= 300 || !data) {
        const why = refused.safeParse(body).data?.error ?? 'no access token';
        const { outage = status >= 500 || undefined, retryAfterMs } = signsOf(status, headers['retry-after']);
        return {
          code: 'unavailable',
          note: NOTE,
          detail: `the \`token_url\` answered HTTP ${status}: ${why}`,
          outage,
          retryAfterMs,
        };
      }
      const lifeMs = data.expires_in * 1000;
      const expiresAt = asked + lifeMs;
      client.inForm = inForm;
      return (client.token = {
        value: data.access_token,
        expiresAt,
        renewAt: expiresAt - Math.min(RENEW_EARLY_MS, lifeMs / 2),
      });
    } catch (error) {
      return {
        code: 'unavailable',
        note: NOTE,
        outage: true,
        detail: `the \`token_url\` did not answer: ${describeError(error)}`,
      };
    }
  }
}

function aborted({ context: { signal }, timeoutMs }: Invocation): Promise<Fault> {
  const fault = { ...timedOut(timeoutMs), note: NOTE, detail: 'the `token_url` did not answer in time' };
  return new Promise((resolve) => {
    if (signal.aborted) resolve(fault);
    else signal.addEventListener('abort', () => resolve(fault), { once: true });
  });
}
