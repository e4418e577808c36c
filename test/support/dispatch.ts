import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { askTool, send } from '../../src/dispatch/dispatch.js';
import { throughDoor } from '../../src/dispatch/door.js';
import { callerWith } from './policy.js';

/** A server on loopback that records what reaches it, byte for byte. `answer` can be replaced. */
export async function startTarget(answer = (request, response) => void response.end()) {
  const server = createServer(async (incoming, response) => {
    const { url, method, headers } = incoming;
    const request = { url, method, headers, raw: await text(incoming) };
    target.requests.push(request);
    await target.answer(request, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const target = {
    url: `http://127.0.0.1:${server.address().port}`,
    server,
    requests: [],
    answer,
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
  return target;
}

export function json(response, status: number, body: unknown, headers = {}) {
  response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
}

/** What the door is told by a ledger in which a switch has come. */
export const STOPPED = {
  kind: 'failed',
  code: 'unavailable',
  detail: 'a switch came',
  stopped: { code: 'tool_disabled' },
};

/** Runs one action of a tool as a worker would, with its secrets and their masking. `look` speaks for the ledger. */
export function dispatch(
  deps,
  policy,
  args,
  { tool: name = 't', purpose = 'run', look = () => undefined, timeoutMs, ...inputs } = {},
) {
  const tool = { ...policy.tools.get(name), ...(timeoutMs && { timeoutMs }) };
  const invocation = { policy, session: callerWith(), callId: 'call-1', tool, args };
  if (purpose !== 'run' && purpose !== 'undo') return askTool(deps, invocation, purpose);
  return send(deps, { purpose, invocation, call: { id: 'call-1' }, look }, inputs);
}

/** Takes what one back end opens through the door. `open` gets the parts of an invocation that the door gives. */
export function through(open, { timeoutMs = 30_000, look = () => undefined, context } = {}) {
  const terms = { timeoutMs, deadline: Date.now() + timeoutMs };
  return throughDoor({ ...terms, checked: { call: {}, look } }, (signal, afterwards) =>
    open({ ...terms, signal, afterwards, context: { ...context, signal } }),
  );
}
