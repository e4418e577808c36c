import { setTimeout as sleep } from 'node:timers/promises';
import { ProtocolError, SdkError, SdkErrorCode, SdkHttpError } from '@modelcontextprotocol/client';
import { refusedByProxy } from '../../outbound/agent.js';
import { valueOf } from '../../policy/cel/expression.js';
import { isObject, type JsonObject, own } from '../../policy/values/json.js';
import { SERVER_STATES } from '../../policy/actions/mcp-states.js';
import {
  timedOut,
  unavailable,
  type ActionOf,
  type Again,
  type Invocation,
  type Line,
  type Opened,
} from '../invocation.js';
import { NEVER_SENT, type Fault, type Outcome } from '../outcome.js';
import { outcomeOf } from './answer.js';
import type { Connection } from './connection.js';
import { troubleOf, type Trouble } from './trouble.js';
import type { Upstream } from './upstream.js';
import { UNREADABLE } from './wire.js';

/** What a request tells its server beside the arguments. Only a server that the manifest trusts with it learns who the user is. */
function metaFor(server: string, { policy, purpose, context }: Invocation): JsonObject {
  const { principal, agent, sessionId, callId, idempotencyKey } = context;
  return {
    // A look-up under the call's key could be taken for the call.
    ...(purpose !== 'fact' && { 'toolgate/idempotency_key': idempotencyKey }),
    ...(own(policy.manifest.mcp_servers, server)?.send_context && {
      'toolgate/context': { principal, agent, session_id: sessionId, call_id: callId, purpose },
    }),
  };
}

/** The part of an error that its server meant for operators and not for the model, such as a stack trace. */
function privateDetail(data: unknown): string {
  const detail = isObject(data) ? data['toolgate/detail'] : undefined;
  return typeof detail === 'string' ? `\n${detail}` : '';
}

/** A relay's lost connection or time-out. Like an internal error or an HTTP 5xx, they can follow the effect. */
const RELAY_LOST = new Set([-32000, -32001]);
const INTERNAL_ERROR = -32603;
/** The server needs a capability that Toolgate does not declare, or wants the user to open a link. */
const NEEDS_INPUT = new Set([-32021, -32042]);
const CONTINUE_AFTER_MS = 250;

interface Exchange {
  upstream: Upstream;
  connection: Connection;
  action: ActionOf<'mcp'>;
  invocation: Invocation;
}

function faultOf(server: string, { state, reason, signs }: Trouble): Fault {
  const note = `The tool's server ${signs.throttled ? 'has had too many requests' : SERVER_STATES[state]}.`;
  const code = state === 'asks_for_input' ? 'tool_error' : 'unavailable';
  return { code, note, detail: `the MCP server ${server}: ${reason}`, ...signs };
}

/** A server may refuse after the effect, so `unknown_when` reads a refusal as it would any other error. */
const asError = (text: string): JsonObject => ({ content: [{ type: 'text', text }], isError: true });

/** A server that asks has put the call off until it is answered. Its question is a way to the model that no policy screens. */
function askedForInput({ upstream, action, invocation }: Exchange): Outcome {
  const reason = `its tool \`${action.upstreamName}\` asks for input, which Toolgate does not pass on`;
  const trouble: Trouble = { state: 'asks_for_input', reason, signs: {} };
  upstream.complain(action.upstreamName, trouble);
  const { kind } = outcomeOf(asError(reason), action, invocation);
  return { kind: kind === 'unknown' ? kind : 'failed', ...faultOf(action.server, trouble) };
}

function outcomeOfRefusal({ code, message, data }: ProtocolError, exchange: Exchange): Outcome {
  if (Number(code) === UNREADABLE) return { kind: 'unreadable', reason: message };
  if (NEEDS_INPUT.has(code)) return askedForInput(exchange);
  const detail = `the MCP server ${exchange.action.server}: ${message}${privateDetail(data)}`;
  const fault = { code: 'tool_error', said: message, detail } as const;
  if (RELAY_LOST.has(code)) return { kind: 'unknown', ...fault, outage: true };
  if (Number(code) === INTERNAL_ERROR) return { kind: 'unknown', ...fault };
  return outcomeOf(asError(message), exchange.action, exchange.invocation);
}

/** Only an error that proves the tool did not act is a failure. */
function outcomeOfError(error: unknown, exchange: Exchange): Outcome {
  const { upstream, connection, action } = exchange;
  if (error instanceof ProtocolError) return outcomeOfRefusal(error, exchange);
  const code = error instanceof SdkError ? error.code : undefined;
  if (code === SdkErrorCode.InvalidResult) return { kind: 'unreadable', reason: 'it is not an MCP result' };
  const trouble = troubleOf(error, connection);
  const fault = faultOf(action.server, trouble);
  if (trouble.state === 'unauthorized') upstream.complain(action.upstreamName, trouble);
  if (error instanceof SdkHttpError && error.status < 500 && error.status !== 408)
    return { kind: 'failed', ...fault };
  const { cause } = error as { cause?: NodeJS.ErrnoException };
  const unsent = cause && (NEVER_SENT.test(cause.code ?? '') || refusedByProxy(cause.cause ?? cause));
  if (code !== SdkErrorCode.NotConnected && !unsent)
    return { kind: 'unknown', ...fault, note: "The tool's server did not answer." };
  upstream.drop(connection, trouble);
  return { kind: 'failed', ...fault };
}

/** The way to send the call. `requestState` is where the server said to go on from. */
function lineTo(exchange: Exchange, args: JsonObject, reopen?: Again['open'], requestState?: string): Line {
  const { upstream, connection, action, invocation } = exchange;
  const { signal } = invocation.context;
  const name = action.upstreamName;
  const _meta = metaFor(action.server, invocation);
  const params = { name, arguments: args, _meta, ...(requestState !== undefined && { requestState }) };

  const answered = (result: JsonObject): Outcome | Again => {
    if (result.resultType !== 'input_required') {
      upstream.answered(name);
      return outcomeOf(result, action, invocation);
    }
    const { inputRequests, requestState: state } = result;
    const asks = isObject(inputRequests) && Object.keys(inputRequests).length > 0;
    if (asks || typeof state !== 'string') return askedForInput(exchange);
    const open = (): Promise<Line> =>
      sleep(CONTINUE_AFTER_MS, lineTo(exchange, args, undefined, state), { signal });
    return { kind: 'again', begun: true, open };
  };
  const failed = (error: unknown): Outcome | Again => {
    if (signal.aborted) return timedOut(invocation.timeoutMs);
    const outcome = outcomeOfError(error, exchange);
    // The server had begun, so a later request that went nowhere proves nothing.
    if (requestState !== undefined)
      return outcome.kind === 'failed' ? { ...outcome, kind: 'unknown' } : outcome;
    const status = error instanceof SdkHttpError ? error.status : undefined;
    // A server that has restarted has forgotten the session. The protocol's answer is 404, and many servers say 400.
    if (status !== 404 && !(status === 400 && connection.hasSession)) return outcome;
    upstream.drop(connection, { state: 'down', reason: `it answered ${status}`, signs: { outage: true } });
    return reopen ? { kind: 'again', open: reopen } : outcome;
  };
  const options = { signal, timeout: invocation.timeoutMs + 1000 };
  return { kind: 'open', send: (pass) => connection.callTool(params, options, pass).then(answered, failed) };
}

export async function openUpstream(
  upstream: Upstream,
  action: ActionOf<'mcp'>,
  invocation: Invocation,
  mayReconnect = true,
): Promise<Opened> {
  const mapped = action.args?.map(([key, rule]) => [key, valueOf(rule, invocation.scope)] as const);
  const args = mapped ? Object.fromEntries(mapped) : invocation.args;
  try {
    const connection = await upstream.connection();
    if (action.held || (await upstream.isHeld(connection, action.upstreamName))) {
      const note = "The tool's definition has changed and is held for review.";
      return unavailable(note, { note });
    }
    const reopen = mayReconnect ? () => openUpstream(upstream, action, invocation, false) : undefined;
    return lineTo({ upstream, connection, action, invocation }, args, reopen);
  } catch (error) {
    return { kind: 'failed', ...faultOf(action.server, troubleOf(error)) };
  }
}
