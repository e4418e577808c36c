import {
  createMcpHandler,
  isLegacyRequest,
  WebStandardStreamableHTTPServerTransport,
} from '@modelcontextprotocol/server';
import type { Json } from '../../policy/values/json.js';
import { serverFor, type Exchange } from './server.js';

export interface Endpoint {
  answer(request: Request, message: Json, exchange: Exchange): Promise<Response>;
  toolsChanged(): void;
  close(): Promise<void>;
}

/** The SDK's own fallback for the earlier revisions answers with an event stream, which costs both ends more than JSON. */
async function answerLegacy(request: Request, parsedBody: Json, exchange: Exchange): Promise<Response> {
  const server = serverFor(exchange, 'legacy');
  const transport = new WebStandardStreamableHTTPServerTransport({ enableJsonResponse: true });
  await server.connect(transport);
  return transport.handleRequest(request, { parsedBody }).finally(() => server.close());
}

/** Streamable HTTP in every revision, with nothing kept from one request to the next. */
export function createEndpoint(): Endpoint {
  const exchanges = new WeakMap<object, Exchange>();
  const modern = createMcpHandler(
    ({ requestInfo }) => {
      const exchange = requestInfo && exchanges.get(requestInfo);
      if (!exchange) throw new Error('an MCP request arrived without its session');
      return serverFor(exchange, 'modern');
    },
    { legacy: 'reject' },
  );
  return {
    async answer(request, parsedBody, exchange) {
      if (await isLegacyRequest(request, parsedBody)) return answerLegacy(request, parsedBody, exchange);
      exchanges.set(request, exchange);
      return modern.fetch(request, { parsedBody });
    },
    toolsChanged: () => modern.notify.toolsChanged(),
    close: () => modern.close(),
  };
}
