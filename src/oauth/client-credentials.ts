import { LRUCache } from 'lru-cache';
import { request, type Dispatcher } from 'undici';
import { z } from 'zod';
import { alwaysMask, basic } from '../masking/redactor.js';
import { OutboundAgent } from '../outbound/agent.js';
import { signsOf } from '../outbound/status.js';
import { credentialOf, FORM_TYPE, type Auth } from '../policy/actions/http.js';
import { hashOf } from '../policy/values/json.js';
import { OAuthProblem } from './problem.js';

type OAuth = Extract<Auth, { kind: 'oauth2' }>;

interface Token {
  value: string;
  renewAt: number;
  expiresAt: number;
}

/** One client at one authorization server. */
interface Client {
  token?: Token;
  asking?: Promise<Token>;
  /** Set once the server has taken the client's secret in the form and not in a header. */
  inForm?: boolean;
}

const TIMEOUT_MS = 30_000;
const RENEW_EARLY_MS = 60_000;
const UNSTATED_LIFE_S = 3600;

const granted = z.object({
  access_token: z.string().regex(/^[\x21-\x7e]+$/),
  // Some servers send it as text.
  expires_in: z.coerce.number().positive().catch(UNSTATED_LIFE_S),
});
// The rest of a refusal stays out of the record: it may quote what was sent.
const refused = z.object({ error: z.string().regex(/^[\w.-]{1,64}$/) });

/** Access tokens from the client-credentials grant. Calls share them, and they never leave this process's memory. */
export class ClientTokens {
  readonly #clients = new LRUCache<string, Client>({ max: 1000 });
  readonly #agent = new OutboundAgent({ maxResponseSize: 1024 * 1024 });

  /** Throws an `OAuthProblem` when there is none. `rejected` is one that the API has just answered with 401. */
  async get(auth: OAuth, secrets: Record<string, string>, rejected?: string): Promise<string> {
    const id = credentialOf(auth.clientId, secrets);
    const secret = credentialOf({ secret: auth.clientSecret }, secrets);
    const key = hashOf([auth.tokenUrl, id, secret, auth.params]);
    const client = this.#clients.get(key) ?? {};
    this.#clients.set(key, client);
    // Of many calls that are refused together, only the first finds its token here.
    if (client.token?.value === rejected) client.token = undefined;
    if (client.token && Date.now() < client.token.renewAt) return alwaysMask(client.token.value);

    client.asking ??= this.#ask(auth, client, id, secret).finally(() => (client.asking = undefined));
    const token = await client.asking.catch((problem: Error) =>
      client.token && Date.now() < client.token.expiresAt ? client.token : Promise.reject(problem),
    );
    return alwaysMask(token.value);
  }

  close(): Promise<void> {
    return this.#agent.end();
  }

  /** Under its own time limit, because the calls that wait for it have different ones. */
  async #ask({ tokenUrl, params }: OAuth, client: Client, id: string, secret: string): Promise<Token> {
    const asked = Date.now();
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const away = ({ message }: Error): never => {
      throw new OAuthProblem('away', `the \`token_url\` did not answer: ${message}`);
    };
    const post = (inForm: boolean): Promise<Dispatcher.ResponseData> =>
      request(tokenUrl, {
        method: 'POST',
        headers: {
          accept: 'application/json',
          'content-type': FORM_TYPE,
          'user-agent': 'toolgate',
          ...(!inForm && { authorization: basic(encodeURIComponent(id), encodeURIComponent(secret)) }),
        },
        body: new URLSearchParams({
          ...params,
          grant_type: 'client_credentials',
          ...(inForm && { client_id: id, client_secret: secret }),
        }).toString(),
        signal,
        dispatcher: this.#agent,
      }).catch(away);

    let inForm = client.inForm ?? false;
    let response = await post(inForm);
    // RFC 6749 has two ways for a client to name itself, and many servers take only one.
    if ([400, 401, 403].includes(response.statusCode)) {
      await response.body.dump();
      response = await post((inForm = !inForm));
    }
    const { statusCode: status, headers } = response;
    const body = await response.body
      .json()
      .catch((error: Error) => (error instanceof SyntaxError ? null : away(error)));
    const { data } = granted.safeParse(body);
    if (status >= 300 || !data) {
      const why = `the \`token_url\` answered HTTP ${status}: ${refused.safeParse(body).data?.error ?? 'no access token'}`;
      const { outage = status >= 500, retryAfterMs } = signsOf(status, headers['retry-after']);
      throw Object.assign(new OAuthProblem(outage ? 'away' : 'setup', why), { retryAfterMs });
    }
    const lifeMs = data.expires_in * 1000;
    const expiresAt = asked + lifeMs;
    client.inForm = inForm;
    return (client.token = {
      value: data.access_token,
      expiresAt,
      renewAt: expiresAt - Math.min(RENEW_EARLY_MS, lifeMs / 2),
    });
  }
}
