import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { connect } from '../../src/client/index.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'] }
tools:
  - &pay
    name: pay
    side_effect: write
    arguments: { iban: { type: string } }
    requires_approval: true
    run: { http: { url: '\${URL}/pay' } }
    undo: { http: { url: '\${URL}/void' } }
  - { <<: *pay, name: shaky, requires_approval: false, run: { http: { url: '\${URL}/broken' } } }
`;
const [TRACE, CALLER] = ['0af7651916cd43dd8448eb211c80319c', 'b7ad6b7169203331'];

let stack: Stack, service, collector, gateway, worker, session;
const received = [];

const spans = () =>
  received
    .filter(({ type }) => type === 'application/json')
    .flatMap(({ body }) => JSON.parse(body).resourceSpans)
    .flatMap(({ resource, scopeSpans }) =>
      scopeSpans.flatMap((scope) => scope.spans.map((span) => ({ ...span, resource }))),
    );
const attribute = ({ attributes }, name) => attributes.find(({ key }) => key === name)?.value.stringValue;

async function call(url: string, tool: string, traceparent: string) {
  const headers = { authorization: `Bearer ${session.token}`, traceparent };
  const body = JSON.stringify({ tool, args: { iban: 'private-value' }, idempotency_key: traceparent });
  return (await fetch(`${url}/v1/calls`, { method: 'POST', headers, body })).json();
}

beforeAll(async () => {
  service = await startService({
    pay: () => ({}),
    void: () => ({}),
    broken: (_, response) => void response.writeHead(500).end(),
  });
  collector = createServer(async (request, response) => {
    received.push({ path: request.url, type: request.headers['content-type'], body: await buffer(request) });
    response.end();
  });
  await once(collector.listen(0, '127.0.0.1'), 'listening');
  stack = await startStack(MANIFEST, { worker: false, env: { URL: service.url } });
  Object.assign(stack.processEnv, {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${collector.address().port}`,
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    OTEL_BSP_SCHEDULE_DELAY: '50',
  });
  const serving = stack.spawnCommand('serve', '--port', '0');
  stack.processEnv.OTEL_SERVICE_NAME = 'payments-worker';
  [gateway, worker] = await Promise.all([serving, stack.spawnWorker()]);
  session = await stack.session();
});
afterAll(async () => {
  await Promise.all([stack?.stop(), service?.stop()]);
  collector?.close().closeAllConnections();
});

test('one trace runs from the caller through the gateway, a worker and an approval to the tool and its undo', async () => {
  const pending = await call(gateway.ready.url, 'pay', `00-${TRACE}-${CALLER}-01`);
  await (await stack.approver()).approve(pending);
  await stack.operator.rollback({ call: pending.id });

  const named = (name) => spans().find((span) => span.traceId === TRACE && span.name === name);
  const steps = ['admit', 'countVote', 'execute', 'undo'];
  await eventually(() => ['call', ...steps].every(named));
  expect(named('call').parentSpanId).toBe(CALLER);
  expect(steps.map((step) => named(step).parentSpanId)).toEqual(steps.map(() => named('call').spanId));
  expect(named('http run').parentSpanId).toBe(named('execute').spanId);
  expect(service.sent('pay')[0].headers.traceparent).toBe(`00-${TRACE}-${named('http run').spanId}-01`);
  expect(service.sent('void')[0].headers.traceparent).toBe(`00-${TRACE}-${named('http undo').spanId}-01`);
  expect(
    ['toolgate.call.id', 'gen_ai.tool.name', 'toolgate.status'].map((name) =>
      attribute(named('execute'), name),
    ),
  ).toEqual([pending.id, 'pay', 'succeeded']);
  expect(['call', 'admit'].map((name) => attribute(named(name).resource, 'service.name'))).toEqual([
    'toolgate',
    'payments-worker',
  ]);
  expect(JSON.stringify(spans())).not.toContain('private-value');
});

test('a broken traceparent starts a new trace, in which an unknown outcome is an error', async () => {
  const { id, status } = await call(gateway.ready.url, 'shaky', 'not a traceparent');
  expect(status).toBe('in_doubt');
  const root = await eventually(() =>
    spans().find((span) => span.name === 'call' && attribute(span, 'toolgate.call.id') === id),
  );
  expect([root.parentSpanId, root.status.code, attribute(root, 'error.type')]).toEqual([
    undefined,
    2,
    'in_doubt',
  ]);
  expect(service.sent('broken', { id })[0].headers.traceparent).toContain(root.traceId);
});

test("a gateway that was asked for no traces keeps none, and its metrics count other processes' work", async () => {
  const { id } = await call(stack.url, 'shaky', `00-${'1'.repeat(32)}-${CALLER}-01`);
  expect(await stack.sql('select traceparent from calls where id = $1', [id])).toEqual([{}]);
  const headers = { authorization: `Bearer ${stack.settings.adminToken}` };
  const { errors } = (await connect(gateway.ready.url).operator(stack.settings.adminToken).stats()).total;
  expect(errors).toBe(service.sent('broken').length);
  for (const url of [stack.url, gateway.ready.url]) {
    const text = await (await fetch(`${url}/metrics`, { headers })).text();
    expect(text).toContain(`toolgate_calls_total{tool="shaky",status="in_doubt"} ${errors}\n`);
  }
});

test('spans go out as protobuf by default, and the last of them before the process exits', async () => {
  Object.assign(stack.processEnv, { OTEL_EXPORTER_OTLP_PROTOCOL: '', OTEL_BSP_SCHEDULE_DELAY: '600000' });
  const other = await stack.spawnCommand('serve', '--port', '0');
  const trace = '2'.repeat(32);
  await call(other.ready.url, 'no_such_tool', `00-${trace}-${CALLER}-01`);
  other.kill('SIGTERM');
  await once(other, 'exit');
  const sent = received.filter(({ type }) => type === 'application/x-protobuf');
  expect(sent.map(({ path, body }) => [path, body.includes(Buffer.from(trace, 'hex'))])).toEqual([
    ['/v1/traces', true],
  ]);
  expect(worker.exitCode).toBeNull();
});
