// An MCP server, on the protocol's own SDK, whose one tool notes what it is sent. As a program, it takes a site and a file.
import { appendFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Server } from '@modelcontextprotocol/server';
import { StdioServerTransport } from '@modelcontextprotocol/server/stdio';

export function notingServer(site, notes) {
  const server = new Server({ name: 'notes', version: '1' }, { capabilities: { tools: {} } });
  server.setRequestHandler('tools/list', () => ({
    tools: [{ name: 'note', inputSchema: { type: 'object' } }],
  }));
  server.setRequestHandler(
    'tools/call',
    ({
      params: {
        arguments: { purpose, ref },
      },
    }) => {
      appendFileSync(notes, `${site} ${purpose} ${ref}\n`);
      return { content: [{ type: 'text', text: ref }] };
    },
  );
  return server;
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  await notingServer(...process.argv.slice(2)).connect(new StdioServerTransport());
