import type { Gate } from '../../operations/gate.js';
import type { Caller } from '../../policy/decide/grants.js';
import { SERVER_STATES } from '../../policy/actions/mcp-states.js';
import { listTroubles } from '../../store/mcp-troubles.js';

/** Whether the pattern could match some name that starts with `prefix`. */
function couldMatch(pattern: string, prefix: string): boolean {
  const [head = '', ...rest] = pattern.split('*');
  return head.startsWith(prefix) || (rest.length > 0 && prefix.startsWith(head));
}

/** A sentence for each server that the caller may use and that cannot be used, or only for the server of `tool`. */
export async function troublesFor(
  { store, policies }: Gate,
  caller: Caller,
  tool?: string,
): Promise<string[]> {
  const { mcp_servers: servers, roles } = policies.current.manifest;
  const grants = [roles[caller.role] ?? [], ...caller.narrowedTo];
  const reached = Object.keys(servers).filter(
    (server) =>
      (tool?.startsWith(`${server}__`) ?? true) &&
      grants.every((patterns) => patterns.some((pattern) => couldMatch(pattern, `${server}__`))),
  );
  if (reached.length === 0) return [];
  return (await listTroubles(store))
    .filter(({ server, state }) => reached.includes(server) && state !== 'asks_for_input')
    .map(
      ({ server, state }) =>
        `Tools named ${server}__* may be missing or fail, because their server ${SERVER_STATES[state]}. Tell the user if you need them.`,
    );
}
