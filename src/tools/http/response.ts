import type { Dispatcher } from 'undici';
import { scopeOf, test, type Expression, type Scope } from '../../policy/cel/expression.js';
import { fillFields, leavesIn, type Fields } from '../../policy/actions/fields.js';
import { isResponseName, type HttpAction } from '../../policy/actions/http.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import type { Invocation } from '../invocation.js';
import type { Outcome } from '../outcome.js';
import { parseBody, type Body, type Unreadable } from './body.js';
import { reasonIn } from './reason.js';
import { signsOf } from '../../outbound/status.js';

export interface HttpResponse {
  status: number;
  headers: Dispatcher.ResponseData['headers'];
  text: string | Unreadable;
}

/** Twice what is kept once secrets are masked: half of a secret would not be recognized. */
const MAX_DETAIL = 40_000;
const DEAD_TOKEN = ['token_revoked', 'token_expired', 'account_inactive'];

function detailOf({ status, text }: HttpResponse): string {
  return `HTTP ${status}: ${typeof text === 'string' ? text.slice(0, MAX_DETAIL) : text.reason}`;
}

function bodyOf({ text, headers }: HttpResponse, mustBeJson = false): Body {
  return typeof text === 'string' ? parseBody(text, String(headers['content-type']), mustBeJson) : text;
}

function failure(response: HttpResponse): Outcome {
  const { status, headers, text } = response;
  const signs = signsOf(status, headers['retry-after']);
  const fault = {
    ...signs,
    code: signs.outage ? 'unavailable' : 'tool_error',
    note: `The tool answered with HTTP status ${status}.`,
    detail: detailOf(response),
  } as const;
  if (status >= 400 && status < 500) {
    const body = bodyOf(response);
    return {
      kind: 'failed',
      ...fault,
      said: reasonIn(body.kind === 'done' ? body.value : typeof text === 'string' ? text : null),
    };
  }
  // A server error, or a "see other", can come after the commit.
  return { kind: [307, 308, 501].includes(status) ? 'failed' : 'unknown', ...fault };
}

/** Slack answers a dead token with a 200, where others give a 401. */
function refusesToken({ headers }: HttpResponse, body: Body): boolean {
  if (!headers['x-slack-req-id']) return false;
  const { ok, error } = body.kind === 'done' && isObject(body.value) ? body.value : ({} as JsonObject);
  return ok === false && typeof error === 'string' && DEAD_TOKEN.includes(error);
}

/** A body that cannot be read is not in it, so whatever needs the body fails. */
function scopeWith({ status, headers }: HttpResponse, body: Body, ofCall: Scope): Scope {
  const joined = Object.entries(headers).map(([name, value]): [string, Json] => [
    name,
    [value].flat().join(', '),
  ]);
  const answer = scopeOf([
    { status, headers: Object.fromEntries(joined), ...(body.kind === 'done' && { body: body.value }) },
  ]);
  return { ...ofCall, lookup: (name) => (isResponseName(name) ? answer : ofCall).lookup(name) };
}

/** The outcome of a 2xx that does not mean success, if this is one. */
function refusal(
  failedWhen: Expression,
  writes: boolean,
  response: HttpResponse,
  body: Body,
  scope: Scope,
): Outcome | undefined {
  const failed = test(failedWhen, scope);
  if (failed === false) return undefined;
  if (failed === true) {
    const said = body.kind === 'done' ? reasonIn(body.value) : undefined;
    return {
      kind: 'failed',
      code: 'tool_error',
      said,
      note: 'The tool answered that it failed.',
      detail: detailOf(response),
    };
  }
  if (body.kind === 'unreadable' && !writes) return body;
  return {
    kind: writes ? 'unknown' : 'failed',
    code: 'tool_error',
    note: "The tool's answer does not say whether it worked.",
    detail: `\`failed_when\` cannot be evaluated: ${failed.problem}\n${detailOf(response)}`,
    ...(body.kind === 'unreadable' && body.cutOff && { outage: true }),
  };
}

/** What an undo will read in place of `value`, which is what `result` made of the answer. */
function forUndo(body: Body, value: Json, { purpose }: Invocation): { untrimmed?: Json } {
  // With no body, as after a 201 that has only a `Location`, it reads what `result` made of the headers.
  if (body.kind !== 'done' || body.value === null) return {};
  if (purpose === 'run') return { untrimmed: body.value };
  // `preview` means the same in an undo as in a rule, and keeps the fields that approvers were spared.
  const both = purpose === 'preview' &&
    isObject(body.value) &&
    isObject(value) && { ...body.value, ...value };
  return both ? { untrimmed: both } : {};
}

function trimmed(result: Fields, body: Body, invocation: Invocation): Outcome {
  try {
    const value = fillFields(result, invocation) ?? null;
    return { kind: 'done', value, ...forUndo(body, value, invocation) };
  } catch (error) {
    // CEL's other messages can quote the answer, which nothing has screened yet.
    const [, field] = /: field not found: (\w+)$/.exec((error as Error).message) ?? [];
    const named = field && leavesIn(result).some(({ source }) => source.includes(field));
    return {
      kind: 'unreadable',
      reason: `the tool's \`result\` does not fit it${named ? `: there is no \`${field}\`` : ''}`,
      ...forUndo(body, null, invocation),
    };
  }
}

/** What an answer means for the action that asked for it. */
export function outcomeOf(
  { failedWhen, result, writes }: HttpAction,
  invocation: Invocation,
  response: HttpResponse,
): Outcome {
  const isFact = invocation.purpose === 'fact';
  if (isFact && response.status === 404) return { kind: 'done', value: null };
  if (response.status < 200 || response.status >= 300) return failure(response);

  const readsBody = !result || leavesIn(result).some(({ names }) => names.has('body'));
  const body = bodyOf(response, isFact && readsBody);
  if (invocation.account && refusesToken(response, body))
    return {
      kind: 'failed',
      code: 'tool_error',
      unauthorized: true,
      note: 'The tool refused the account.',
      detail: detailOf(response),
    };
  if (!failedWhen && !result) return body;
  const scope = scopeWith(response, body, invocation.scope);
  const refused = failedWhen && refusal(failedWhen, writes, response, body, scope);
  if (refused) return refused;
  if (!result || (body.kind === 'unreadable' && (readsBody || writes))) return body;
  return trimmed(result, body, { ...invocation, scope });
}
