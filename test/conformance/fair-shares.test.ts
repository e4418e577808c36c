// No session, user or hung service takes all of a gateway's requests or a worker's slots.
import { connect } from '../../src/client/index.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const HUNG = [0, 1, 2, 3, 4, 5];
const MANIFEST = `
version: 1
roles: { agent: ['*'] }
loop_breaker: false
defaults: { timeout: 5m }
tools:
  - { name: act, run: { http: { url: '\${URL}/act' } } }
  - { name: gated, requires_approval: true, run: { http: { url: '\${URL}/act' } } }
${HUNG.map((n) => `  - { name: hung_${n}, run: { http: { url: '\${HUNG_${n}}/hang' } } }`).join('\n')}
`;

let stack: Stack, services, operatorKey, answer;
const hanging = new Promise((resolve) => (answer = () => resolve({})));
const sessionOf = (id) => stack.session({ principal: { id } });

beforeAll(async () => {
  services = await Promise.all(
    [...HUNG, 6].map(() => startService({ act: () => ({}), hang: () => hanging })),
  );
  const env = {
    URL: services[6].url,
    ...Object.fromEntries(HUNG.map((n) => [`HUNG_${n}`, services[n].url])),
  };
  stack = await startStack(MANIFEST, { env, gateway: { maxRequests: 8 } });
  operatorKey = (await stack.admin.createKey({ name: 'on-call', kind: 'operator' })).token;
});
afterAll(async () => {
  answer();
  await Promise.all([stack?.stop(), ...services.map((service) => service.stop())]);
});

describe('a gateway', () => {
  const ask = (token, path = '/v1/tools', signal?) =>
    fetch(stack.url + path, { headers: { authorization: `Bearer ${token}` }, signal });
  const statusOf = async (...request) => (await ask(...request)).status;
  let polls = [];

  /** Has a new session of the user keep two polls open, which is all that it may. */
  async function flood(user) {
    const session = await sessionOf(user);
    const { id } = await session.call('gated');
    const poll = () =>
      eventually(async () => (await ask(session.token, `/v1/calls/${id}?wait=2m`)).ok, 120_000);
    polls.push({ session, id, open: [poll(), poll()] });
    await eventually(async () => /This session/.test(await (await ask(session.token)).text()));
    return session;
  }
  afterEach(async () => {
    for (const { id } of polls) await connect(stack.url).operator(operatorKey).cancel(id);
    await Promise.all(polls.flatMap(({ open }) => open));
    polls = [];
  });

  test('refuses only the session that floods it, and only the user whose sessions do', async () => {
    const [sibling, other] = [await sessionOf('ann'), await sessionOf('bob')];
    const refused = await ask((await flood('ann')).token);
    expect([refused.status, refused.headers.get('retry-after'), (await refused.json()).error.code]).toEqual([
      503,
      '1',
      'overloaded',
    ]);
    expect([await statusOf(sibling.token), await statusOf(other.token)]).toEqual([200, 200]);
    await flood('ann');
    await eventually(async () => (await statusOf(sibling.token)) === 503);
    expect(await statusOf(other.token)).toBe(200);
  });

  test('that is full still lets operators and health checks in, and recovers', async () => {
    const late = await sessionOf('late');
    const issuerKey = (await stack.admin.createKey({ name: 'app', kind: 'issuer' })).token;
    for (const user of ['a', 'b', 'c', 'd']) await flood(user);
    await eventually(async () => (await statusOf(late.token)) === 503);
    await connect(stack.url).operator(operatorKey).disable({ agent: 'nobody' });
    expect([
      await statusOf(issuerKey, `/v1/calls/${polls[0].id}`),
      await statusOf('', '/readyz'),
      await statusOf('', '/healthz'),
    ]).toEqual([503, 200, 200]);
    await connect(stack.url).operator(operatorKey).cancel(polls[0].id);
    await eventually(async () => (await statusOf(late.token)) === 200);
  });
});

test("a write to a healthy service runs beside one session's 50 calls to each of six hung ones", async () => {
  const [greedy, other] = [await sessionOf('greedy'), await sessionOf('other')];
  const direct = stack.client.session(greedy.token);
  for (let n = 0; n < 50; n++)
    await Promise.all(
      HUNG.map((tool) => direct.request('startCall', { tool: `hung_${tool}`, args: {}, wait: '0' })),
    );
  const standing = () =>
    stack.sql(
      `select state, fault::text from calls where session_id = $1 and (state = 'executing' or fault::text like '%turn%')`,
      [greedy.id],
    );
  const calls = await eventually(
    async () => ((rows) => rows.length === 300 && rows)(await standing()),
    120_000,
  );
  expect(calls.filter(({ fault }) => /its user has its share/.test(fault)).length).toBeGreaterThan(100);
  expect((await other.call('act')).status).toBe('succeeded');
  await stack.operator.disable({ session: greedy.id });
}, 180_000);
