import { unescape } from 'node:querystring';
import { basic } from '../../masking/redactor.js';
import { credentialOf, type Auth, type Credential, type HttpAction } from '../../policy/actions/http.js';
import type { Invocation } from '../invocation.js';
import { withQuery, type HttpRequest } from './request.js';

/** An action's own header wins over its API's. */
function withHeader(request: HttpRequest, name: string, value: string): HttpRequest {
  return { ...request, headers: { [name]: value, ...request.headers } };
}

function withAuth(request: HttpRequest, auth: Auth | undefined, invocation: Invocation): HttpRequest {
  const value = (credential: Credential): string => credentialOf(credential, invocation.context.secrets);
  switch (auth?.kind) {
    case 'bearer':
      return withHeader(request, 'authorization', `Bearer ${value(auth)}`);
    case 'basic':
      return withHeader(request, 'authorization', basic(value(auth.user), value(auth.password)));
    case 'header':
      return withHeader(request, auth.name, value(auth));
    case 'query':
      return { ...request, url: withQuery(request.url, { [auth.name]: value(auth) }) };
    default:
      return request;
  }
}

export function withCredentials(
  request: HttpRequest,
  { api, hosts }: HttpAction,
  invocation: Invocation,
): HttpRequest {
  const { username, password } = request.url;
  const signed = withAuth(request, api?.auth, invocation);
  if (invocation.bearer) return withHeader(signed, 'authorization', `Bearer ${invocation.bearer}`);
  // With `hosts` the URL is the model's, and only the manifest may say who Toolgate is.
  if (hosts || !(username || password)) return signed;
  return withHeader(signed, 'authorization', basic(unescape(username), unescape(password)));
}
