import type { CallError } from './call.js';
import type { JsonObject } from '../values/json.js';

/** What a model should do next, for each way that a call can end without a result. */
const SUGGESTIONS = {
  unknown_tool: 'Use one of the tools that you were given.',
  invalid_arguments: "Correct the arguments to fit the tool's schema and call again.",
  not_authorized: 'Do not retry. Check with the user that this is the right record and that it is theirs.',
  constraint_violated:
    'Do not repeat the same call. Change the arguments, or tell the user why it cannot be done.',
  unsafe_context:
    'Do not retry in this session. Tell the user what you wanted to do, so that they can do it or start a new session.',
  blocked: 'Do not retry. Tell the user that policy does not allow this.',
  approval_unavailable: 'Do not retry now. Tell the user that a person has to approve this.',
  account_required: 'Nothing ran. Tell the user that the account has to be connected first.',
  rate_limited: 'Wait before you call this tool again.',
  budget_exceeded: 'Do not split the request into smaller calls. Tell the user that the limit is reached.',
  tool_disabled: 'Do not retry. Tell the user that this is not available at present.',
  policy_error: 'Nothing ran. Tell the user that the request could not be checked; it may work later.',
  rejected: 'Do not retry: the same call will be refused again. Tell the user that it was not approved.',
  expired: 'Nothing ran. Ask the user before you request it again.',
  cancelled: 'Nothing ran. Do not retry unless the user asks.',
  tool_error: 'Check the arguments before you try again, or tell the user that it failed.',
  timeout: 'It may work later, or with a smaller request.',
  unavailable: 'Nothing ran. It may work later.',
  resource_limit: 'Try a smaller request.',
  not_executed: 'It is safe to call again.',
  in_doubt: 'Do not retry: that could do it twice. Tell the user that an operator has to check.',
  result_withheld: 'The tool did run, so do not call it again for the result.',
  invalid_result: 'The tool did run, so do not call it again for the result.',
} as const;

export type ErrorCode = keyof typeof SUGGESTIONS;

export function callError(code: ErrorCode, message: string, details?: JsonObject): CallError {
  return { code, message, ...(details && { details }), suggestion: SUGGESTIONS[code] };
}

/** The same error, saying that nothing was refused: something was away, and the call may work later. */
export function asRetryable(error: CallError, retryAfterMs?: number): CallError {
  const seconds = retryAfterMs === undefined ? undefined : Math.ceil(retryAfterMs / 1000);
  return {
    ...error,
    details: {
      ...error.details,
      retryable: true,
      ...(seconds !== undefined && { retry_after_seconds: seconds }),
    },
    suggestion: `Nothing changed. Retry the same call ${seconds === undefined ? 'in a little while' : `in ${seconds} s`}.`,
  };
}
