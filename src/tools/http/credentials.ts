import { unescape } from 'node:querystring';
import type { Auth, Credential, HttpAction } from '../../policy/actions/http.js';
import { own } from '../../policy/values/json.js';
import type { Invocation } from '../invocation.js';
import { withQuery, type HttpRequest } from './request.js';

export function credentialOf(credential: Credential, { context }: Invocation): string {
  if ('text' in credential) return credential.text;
  // A variable that was filled from a file often ends in a line break.
  const value = own(context.secrets, credential.secret)?.trim();
  if (!value) throw new Error(`the secret ${credential.secret} has no value`);
  return value;
}

/** The value of an `Authorization` header, which is masked from then on. */
export function basic(user: string, password: string, invocation: Invocation): string {
  const encoded = Buffer.from(`${user}:${password}`).toString('base64');
  invocation.mask(encoded);
  return `Basic ${encoded}`;
}

/** An action's own header wins over its API's. */
export function withHeader(request: HttpRequest, name: string, value: string): HttpRequest {
  return { ...request, headers: { [name]: value, ...request.headers } };
}

function withAuth(request: HttpRequest, auth: Auth | undefined, invocation: Invocation): HttpRequest {
  const value = (credential: Credential): string => credentialOf(credential, invocation);
  switch (auth?.kind) {
    case 'bearer':
      return withHeader(request, 'authorization', `Bearer ${value(auth)}`);
    case 'basic':
      return withHeader(request, 'authorization', basic(value(auth.user), value(auth.password), invocation));
    case 'header':
      return withHeader(request, auth.name, value(auth));
    case 'query':
      return { ...request, url: withQuery(request.url, { [auth.name]: value(auth) }) };
    default:
      return request;
  }
}

/** Adds every credential that needs no request of its own: all but an OAuth token. */
export function withCredentials(
  request: HttpRequest,
  { api, hosts }: HttpAction,
  invocation: Invocation,
): HttpRequest {
  const { username, password } = request.url;
  const signed = withAuth(request, api?.auth, invocation);
  // With `hosts` the URL is the model's, and only the manifest may say who Toolgate is.
  if (hosts || api?.auth?.kind === 'oauth2' || invocation.account || !(username || password)) return signed;
  return withHeader(signed, 'authorization', basic(unescape(username), unescape(password), invocation));
}
