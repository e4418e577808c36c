import {
  CLIENT_CAPABILITIES_META_KEY,
  inputRequired,
  type InputRequiredResult,
  type ServerContext,
} from '@modelcontextprotocol/server';
import { isObject } from '../../policy/values/json.js';
import type { CallRow } from '../../store/calls/calls.js';
import { awaitedAccount } from '../../store/calls/phase.js';

const KEY = 'toolgate/confirm';

type McpRequest = ServerContext['mcpReq'];

export function waitsForUser(call: CallRow): boolean {
  const { state, approval } = call;
  if (awaitedAccount(call)?.shared === false) return true;
  return (
    state === 'pending_approval' &&
    approval?.by !== undefined &&
    !approval.votes.some(({ principal }) => principal)
  );
}

/** Earlier revisions name their capabilities once, in `initialize`, and this server keeps nothing between requests. */
export function opensLinks({ envelope }: McpRequest): boolean {
  const capabilities = isObject(envelope) ? envelope[CLIENT_CAPABILITIES_META_KEY] : undefined;
  return (
    isObject(capabilities) && isObject(capabilities.elicitation) && isObject(capabilities.elicitation.url)
  );
}

/** Whether the user opened the link; undefined if they have not been sent it. It comes from the agent's side, so it is never a vote. */
export function openedLink({ inputResponses }: McpRequest): boolean | undefined {
  const response = inputResponses?.[KEY];
  return isObject(response) ? response.action === 'accept' : undefined;
}

/** The link holds no credential: whoever opens it signs in, and sees the request only if it is theirs. */
export function askToConfirm(publicUrl: string, call: CallRow): InputRequiredResult {
  const { id, tool } = call;
  const account = awaitedAccount(call);
  const url = account?.url ?? `${publicUrl.replace(/\/+$/, '')}/#/calls/${encodeURIComponent(id)}`;
  const message = `A call to ${tool} is waiting for you to ${account ? `connect your ${account.service} account` : 'confirm it'}.`;
  return inputRequired({ inputRequests: { [KEY]: inputRequired.elicitUrl({ message, url }) } });
}
