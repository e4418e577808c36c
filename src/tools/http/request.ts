import { fillFields, isLeftOut, type Fields } from '../../policy/actions/fields.js';
import { FORM_TYPE, type HttpAction } from '../../policy/actions/http.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { fillText, fillUrl } from '../../policy/actions/template.js';
import type { Invocation } from '../invocation.js';
import { emptyKeyIn, encodeForm } from './form.js';

export interface HttpRequest {
  url: URL;
  headers: Record<string, string>;
  body?: string;
}

/** A value that a header cannot carry, such as a line break or `Ł`, is sent as percent-encoded UTF-8. */
function headerValue(text: string): string {
  return /[^\t\x20-\x7e\xa0-\xff]/.test(text)
    ? text.replace(/[^\x20-\x24\x26-\x7e]+/g, encodeURIComponent)
    : text;
}

function mapOf(value: Json, what: string): JsonObject {
  if (isObject(value)) return value;
  throw new Error(`${what} must be a map`);
}

/**
 * A query has no way to say null or an empty list. Without such a filter a write could change everything, and a fact
 * could be about another record, so only what `mayOmit` is sent.
 */
function queryOf(fields: Fields, mayOmit: boolean, invocation: Invocation): JsonObject {
  const query = mapOf(fillFields(fields, invocation) ?? {}, 'the query');
  const entries = Object.entries(query);
  const empty = ([, value]: [string, Json]): boolean => value === null || encodeForm({ value }) === '';
  const key = entries.find(empty)?.[0] ?? emptyKeyIn(query);
  if (!mayOmit && key !== undefined) throw new Error(`\`${key}\` in the query is null or empty`);
  return Object.fromEntries(entries.filter((entry) => !empty(entry)));
}

/** A query that is one expression can take its keys from the model, and many servers read the last of a repeated key. */
function checkKeys(query: JsonObject, url: URL, { api }: HttpAction): void {
  const fixed = [...url.searchParams.keys(), ...(api?.auth?.kind === 'query' ? [api.auth.name] : [])];
  const within = (inner: string, outer: string): boolean =>
    `${inner}[`.startsWith(`${outer.replace(/\[\]$/, '')}[`);
  for (const key of new URLSearchParams(encodeForm(query)).keys()) {
    const taken = fixed.find((one) => within(key, one) || within(one, key));
    if (taken !== undefined) throw new Error(`the query gives \`${taken}\`, which the manifest sets`);
  }
}

function urlOf(action: HttpAction, mayOmit: boolean, invocation: Invocation): URL {
  const url = fillUrl(action.url, invocation.scope, mayOmit ? invocation.args : undefined);
  if (!action.query) return url;
  const query = queryOf(action.query, mayOmit, invocation);
  if (!('map' in action.query)) checkKeys(query, url, action);
  return withQuery(url, query);
}

export function withQuery(url: URL, fields: JsonObject): URL {
  const extended = new URL(url);
  extended.search = [url.search, encodeForm(fields)].filter(Boolean).join('&');
  return extended;
}

function bodyOf({ method, body }: HttpAction, type: string, invocation: Invocation): Json | undefined {
  const { purpose, args, result = null, context, scope } = invocation;
  if (method === 'GET' || body === 'none') return undefined;
  if (body) {
    const value = fillFields(body, { scope, args, positional: type !== FORM_TYPE });
    if (value !== undefined) return value;
    if ('list' in body || 'map' in body) return 'list' in body ? [] : {};
    throw new Error(`\`${body.source}\` was left out of the call`);
  }
  if (purpose === 'undo') return { args, result };
  return purpose === 'reconcile' ? { args, key: context.idempotencyKey } : args;
}

/** Without its empty list, a write that clears a field, or an undo that restores one, would seem to work and do nothing. */
function formOf(value: Json, mayOmit: boolean): string {
  const fields = mapOf(value, 'a form');
  const key = mayOmit ? undefined : emptyKeyIn(fields);
  if (key !== undefined)
    throw new Error(
      `a form cannot say the empty list or map in \`${key}\`; give null to send an empty value`,
    );
  return encodeForm(fields);
}

function encodeBody(value: Json, type: string, mayOmit: boolean): string {
  if (type === FORM_TYPE) return formOf(value, mayOmit);
  if (/ndjson|jsonl/.test(type) && Array.isArray(value))
    return value.map((line) => `${JSON.stringify(line)}\n`).join('');
  return typeof value === 'string' && !/[/+]json$/.test(type) ? value : JSON.stringify(value);
}

/** The request without its API's credentials. Throws when it cannot be made from the call's values. */
export function buildRequest(action: HttpAction, invocation: Invocation): HttpRequest {
  const { purpose, context, scope, traceparent } = invocation;
  const headers: Record<string, string> = { accept: 'application/json, */*;q=0.5', 'user-agent': 'toolgate' };
  if (traceparent) headers.traceparent = traceparent;
  // Only an effect carries the key: a back end would answer a repeated preview from its cache.
  if (action.idempotencyHeader && (purpose === 'run' || purpose === 'undo'))
    headers[action.idempotencyHeader.toLowerCase()] = context.idempotencyKey;

  // A fact or `reconcile` that lost a filter would answer about another record.
  const mayOmit = !action.writes && (purpose === 'run' || purpose === 'preview');
  for (const [name, template] of action.headers) {
    const [only] = template;
    const leftOut = template.length === 1 && typeof only === 'object' && isLeftOut(only, invocation);
    if (!leftOut || !(mayOmit || action.api)) headers[name] = headerValue(fillText(template, scope));
  }
  const contentType = headers['content-type'] ?? 'application/json';
  const type = contentType.split(';', 1)[0]?.trim().toLowerCase() ?? '';
  const value = bodyOf(action, type, invocation);
  if (value !== undefined) headers['content-type'] = contentType;
  return {
    url: urlOf(action, mayOmit, invocation),
    headers,
    body: value === undefined ? undefined : encodeBody(value, type, mayOmit),
  };
}
