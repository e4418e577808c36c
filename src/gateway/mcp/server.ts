import {
  Server,
  type CallToolRequestParams,
  type CallToolResult,
  type InputRequiredResult,
  type ServerContext,
} from '@modelcontextprotocol/server';
import { sessionOf, type RequestContext } from '../../operations/gate.js';
import { version } from '../../version.js';
import type { ToolgateError } from '../../api/error.js';
import { EVIDENCE_PROMPT } from '../../guards/evidence.js';
import type { Json } from '../../policy/values/json.js';
import { callOrCollect, waiterOf } from './collect.js';
import { askToConfirm, openedLink, opensLinks, waitsForUser } from './confirm.js';
import { listTools, manifestName, promisedSchema, type Structured } from './listing.js';
import { resultOf } from './result.js';
import { troublesFor } from './troubles.js';
import { awaitedAccount } from '../../store/calls/phase.js';

/** What one HTTP request brings to its handlers. */
export interface Exchange {
  asking: RequestContext;
  /** How long a call may be waited for before it is answered as pending. */
  waitMs: number;
  structured: Structured;
  /** What the model should know about the upstream servers. */
  troubles: string[];
  /** A call's arguments exactly as they were sent, which the SDK's own parsing would not keep. */
  args?: Json;
  explain(error: unknown): ToolgateError;
}

async function callTool(
  exchange: Exchange,
  params: CallToolRequestParams,
  request: ServerContext['mcpReq'],
): Promise<
  { result: CallToolResult; outputSchema?: Record<string, unknown> } | { ask: InputRequiredResult }
> {
  const { asking, waitMs, structured, args = params.arguments as Json | undefined } = exchange;
  const policy = asking.gate.policies.current;
  const name = manifestName(policy, sessionOf(asking.actor), params.name);
  const tool = policy.tools.get(name);
  const said = (key: string): string | undefined => {
    const value = params._meta?.[`toolgate/${key}`];
    return typeof value === 'string' && value !== '' ? value : undefined;
  };
  try {
    const submission = {
      tool: name,
      args,
      idempotencyKey: said('idempotency_key'),
      reason: said('reason')?.slice(0, 2000),
    };
    const opened = openedLink(request);
    const publicUrl = opened === undefined && opensLinks(request) && asking.gate.settings.publicUrl;
    const answer = await callOrCollect(asking, submission, {
      waiter: waiterOf(request.id),
      ms: opened === false ? 0 : waitMs,
      // Nobody can connect an account before they have been given its link.
      orUntil: (call, repeated) =>
        (publicUrl && waitsForUser(call)) ||
        (!repeated && opened === undefined && awaitedAccount(call) !== undefined),
    });
    if (publicUrl && waitsForUser(answer.call)) return { ask: askToConfirm(publicUrl, answer.call) };
    // To the model, a request that is sent again with the user's response is still its first.
    const result = resultOf(
      { ...answer, repeated: answer.repeated && opened === undefined },
      tool,
      structured,
    );
    if (answer.call.state === 'denied' && (!tool || tool.unavailable))
      for (const text of await troublesFor(asking.gate, sessionOf(asking.actor), name))
        result.content.push({ type: 'text', text });
    return { result, outputSchema: tool && promisedSchema(tool, structured) };
  } catch (error) {
    const { code, message } = exchange.explain(error);
    const text = JSON.stringify({ error: { code, message } });
    return { result: { content: [{ type: 'text', text }], isError: true } };
  }
}

/** The SDK wants a server for each request. This one holds two handlers, and no tool or schema is registered on it. */
export function serverFor(exchange: Exchange, era: 'legacy' | 'modern'): Server {
  const { gate, actor } = exchange.asking;
  const server = new Server(
    { name: 'toolgate', version },
    {
      capabilities: { tools: { listChanged: era === 'modern' } },
      instructions: [EVIDENCE_PROMPT, ...exchange.troubles].join('\n\n'),
    },
  );
  server.setRequestHandler('tools/list', () => ({
    tools: listTools(gate.policies.current, sessionOf(actor), exchange.structured),
  }));
  server.setRequestHandler('tools/call', async ({ params }, { mcpReq }) => {
    const answer = await callTool(exchange, params, mcpReq);
    return 'ask' in answer ? answer.ask : server.projectCallToolResult(answer.result, answer.outputSchema);
  });
  return server;
}
