import { expectThat, nextInvoice, read } from './calls.js';

let requests = 0;

/** The guarded read as one `tools/call`, from the same lean client as over HTTP. */
function readThrough(revision, envelope, extraHeaders) {
  const headers = {
    accept: 'application/json, text/event-stream',
    'mcp-protocol-version': revision,
    ...extraHeaders,
  };
  return {
    label: `guarded read, MCP ${revision}`,
    requests: read.requests,
    async make({ http }, session) {
      const invoice = nextInvoice(session);
      const params = { name: 'get_invoice', arguments: { invoice_id: invoice }, _meta: envelope };
      const request = { jsonrpc: '2.0', id: requests++, method: 'tools/call', params };
      const start = performance.now();
      const answer = await http.send('POST', '/mcp', session.token, request, headers);
      const ms = performance.now() - start;
      const call = answer.result?._meta?.['toolgate/call'];
      const found = call?.status === 'succeeded' && JSON.parse(answer.result.content[0].text).id === invoice;
      expectThat(found, 'the invoice', answer);
      return { id: call.id, ms };
    },
  };
}

export const mcp2025 = readThrough('2025-11-25');

export const mcp2026 = readThrough(
  '2026-07-28',
  {
    'io.modelcontextprotocol/protocolVersion': '2026-07-28',
    'io.modelcontextprotocol/clientInfo': { name: 'benchmark', version: '1' },
    'io.modelcontextprotocol/clientCapabilities': {},
  },
  { 'mcp-method': 'tools/call', 'mcp-name': 'get_invoice' },
);
