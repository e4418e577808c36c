// The least that an LLM proxy can do: it reads nothing, and pipes bytes both ways over kept connections.
import { Agent, createServer, request } from 'node:http';

const { hostname, port } = new URL(process.argv[2]);
const agent = new Agent({ keepAlive: true });

const server = createServer({ keepAliveTimeout: 600_000 }, (incoming, outgoing) => {
  const { method, url: path, headers } = incoming;
  const upstream = request({ agent, hostname, port, method, path, headers }, (answer) => {
    answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
  });
  incoming.pipe(upstream).on('error', () => outgoing.destroy());
});
server.listen(0, '127.0.0.1', () => {
  console.log(JSON.stringify({ url: `http://127.0.0.1:${server.address().port}` }));
});
