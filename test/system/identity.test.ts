import { execFile } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { promisify } from 'node:util';
import { Client, StreamableHTTPClientTransport, UnauthorizedError } from '@modelcontextprotocol/client';
import pino from 'pino';
import { connect } from '../../src/client/index.js';
import { choosePort } from '../../src/dev/ports.js';
import { startToolgate } from '../../src/runtime/start.js';
import { launchBrowser } from '../support/browser.js';
import { AGENT_CLIENT, OIDC_CLIENT, startIdentityProvider } from '../support/identity-provider.js';
import { CLI } from '../support/project.js';
import { startProvider } from '../support/provider.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
identity:
  issuer: \${ISSUER}
  audience: \${GATEWAY}
  clients: [desk-agent, editor]
  scopes: [tools]
  role: "'support' in claims.groups ? 'support' : 'sales' in claims.groups ? 'sales' : null"
roles: { support: ['*'], sales: [browse, note, spend] }
budgets: { spend: { limit: 2 } }
providers: { openai: { base_url: '\${LLM}/v1', api_key: provider-key } }
tools:
  - { name: note, run: &act { http: { url: '\${URL}/act' } } }
  - { name: browse, side_effect: read, result_policy: untrusted, run: *act }
  - { name: spend, side_effect: read, cost: { spend: 1 }, run: *act }
  - { name: scoped, side_effect: read, required_scope: export, run: *act }
  - { name: refund, approval: { when: 'true' }, call_policy: [{ action: allow_always }], run: *act }
  - { name: mail, approval: { when: 'true', by: principal }, run: *act }
  - { name: local, arguments: {}, approval: { when: 'true' } }
`;

const person = (name, ...groups) => ({ email: `${name}@example.com`, email_verified: true, groups });
const ACCOUNTS = {
  'id-mcp': person('mcp', 'support'),
  'id-user': person('user', 'support'),
  'id-stopped': person('stopped', 'support'),
  'id-lead': person('lead', 'support', 'finance'),
};

let stack: Stack, second, idp, service, llm, approver;
let serial = 0;
const seconds = () => Math.floor(Date.now() / 1000);

/** A user with an agent. Each `next()` is the agent with another token. */
function user(sub = `user-${++serial}`) {
  const next = async (claims = {}, ...rest) =>
    stack.http.session(await idp.mint({ sub, aud: stack.url, groups: ['support'], ...claims }, ...rest));
  return { sub, next };
}
const outcomeOf = async (agent, tool) => {
  const call = await agent.call(tool);
  return call.error?.code ?? call.status;
};
const statusOf = (agent, url = stack.url) =>
  connect(url)
    .session(agent.token)
    .tools()
    .then(
      () => 200,
      ({ status }) => status,
    );
/** Reads untrusted text, and spends the whole budget. */
async function useUp(agent) {
  for (const tool of ['browse', 'spend', 'spend']) expect(await outcomeOf(agent, tool)).toBe('succeeded');
}
const limitsOf = async (agent) => [await outcomeOf(agent, 'note'), await outcomeOf(agent, 'spend')];
const [USED_UP, CLEAN] = [
  ['unsafe_context', 'budget_exceeded'],
  ['succeeded', 'succeeded'],
];

/** Signs in to the console through the provider. Returns a function that performs an operation as that person. */
async function consoleOf(account) {
  const cookiesOf = (response) => response.headers.getSetCookie().map((line) => line.split(';')[0]);
  const start = await fetch(`${stack.url}/console/oidc/start`, { redirect: 'manual' });
  const back = await idp.signIn(start.headers.get('location'), account);
  const done = await fetch(back, { headers: { cookie: cookiesOf(start).join('; ') }, redirect: 'manual' });
  const cookie = cookiesOf(done).join('; ');
  const { me } = await (await fetch(`${stack.url}/console/me`, { headers: { cookie } })).json();
  return async (operation, input = {}) => {
    const options = { method: 'POST', headers: { cookie, 'x-csrf-token': me.csrf_token } };
    const response = await fetch(`${stack.url}/console/api/${operation}`, {
      ...options,
      body: JSON.stringify(input),
    });
    const answer = await response.json();
    return response.ok ? answer : `${response.status} ${answer.error.code}`;
  };
}

const newGateway = () =>
  startToolgate(stack.settings, { worker: false, gateway: { port: 0 }, log: pino({ level: 'silent' }) });

beforeAll(async () => {
  const port = await choosePort('the gateway');
  const publicUrl = `http://127.0.0.1:${port}`;
  [idp, service, llm] = await Promise.all([
    startIdentityProvider(`${publicUrl}/console/oidc/callback`, ACCOUNTS),
    startService({ act: () => ({ text: 'done' }) }),
    startProvider(),
  ]);
  const oidc = {
    ...{ issuer: idp.issuer, clientId: OIDC_CLIENT.id, clientSecret: OIDC_CLIENT.secret },
    ...{ approverGroups: ['finance'], operatorGroups: [] },
  };
  stack = await startStack(MANIFEST, {
    env: { URL: service.url, ISSUER: idp.issuer, GATEWAY: publicUrl, LLM: llm.url },
    gateway: { port },
    settings: { publicUrl, oidc },
  });
  [second, approver] = await Promise.all([newGateway(), stack.approver()]);
});
afterAll(async () => {
  await second?.stop();
  await Promise.all([stack?.stop(), idp?.stop(), service?.stop(), llm?.close()]);
});

test('the official MCP client goes from a 401 to a guarded call, and refreshes past a new key and a new role', async () => {
  const kept = {};
  const authProvider = {
    redirectUrl: AGENT_CLIENT.redirectUri,
    clientMetadata: { redirect_uris: [AGENT_CLIENT.redirectUri] },
    clientInformation: () => ({ client_id: AGENT_CLIENT.id }),
    tokens: () => kept.tokens,
    saveTokens: (tokens) => void (kept.tokens = tokens),
    codeVerifier: () => kept.verifier,
    saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
    discoveryState: () => kept.discovery,
    saveDiscoveryState: (discovery) => void (kept.discovery = discovery),
    redirectToAuthorization: (url) => void (kept.url = url),
  };
  const transport = () => new StreamableHTTPClientTransport(new URL(`${stack.url}/mcp`), { authProvider });
  const [first, client] = [transport(), new Client({ name: 'test', version: '1' })];
  await expect(new Client({ name: 'test', version: '1' }).connect(first)).rejects.toThrow(UnauthorizedError);
  await first.finishAuth((await idp.signIn(kept.url, 'id-mcp')).searchParams);
  await client.connect(transport());
  const refused = async (name) => Boolean((await client.callTool({ name, arguments: {} })).isError);
  expect([await refused('note'), await refused('browse'), await refused('note')]).toEqual([
    false,
    false,
    true,
  ]);

  const revoked = stack.http.session(kept.tokens.access_token);
  await revoked.request('revokeSession', { id: await revoked.identify() });
  idp.rotate();
  ACCOUNTS['id-mcp'].groups = ['sales'];
  expect((await client.listTools()).tools.map(({ name }) => name)).not.toContain('refund');
  expect([await refused('note'), await refused('spend'), await statusOf(revoked)]).toEqual([
    true,
    false,
    401,
  ]);
  await client.close();
  const calls = await stack.sql(`select state from calls where principal_id = 'id-mcp' and tool = 'note'`);
  expect(calls.map(({ state }) => state).sort()).toEqual(['denied', 'denied', 'succeeded']);
});

test.concurrent(
  'each wrong token is refused on each way in, with directions, and opens nothing',
  async () => {
    const { sub, next } = user();
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const wrong = await Promise.all([
      next({ aud: 'https://crm.example.com' }),
      next({ iss: 'https://login.example.org' }),
      next({}, { alg: 'HS256' }, Buffer.alloc(32)),
      next({}, {}, privateKey),
      next({ exp: seconds() - 1 }),
      next({ client_id: undefined, nonce: 'of an ID token' }, { typ: 'JWT' }),
    ]);
    const metadata = `${stack.url}/.well-known/oauth-protected-resource`;
    const challenges = wrong.flatMap(({ token }) =>
      ['/v1/tools', '/mcp', '/openai/v1/models'].map(async (path) => {
        const { status, headers } = await fetch(stack.url + path, {
          headers: { authorization: `Bearer ${token}` },
        });
        return `${status} ${headers.get('www-authenticate')}`;
      }),
    );
    expect(new Set(await Promise.all(challenges))).toEqual(
      new Set([`401 Bearer error="invalid_token", resource_metadata="${metadata}", scope="tools"`]),
    );
    expect(await statusOf(await next({ client_id: 'unlisted' }))).toBe(403);
    expect(await statusOf(await next({ groups: [] }))).toBe(403);
    expect(await stack.sql('select from sessions where principal_id = $1', [sub])).toEqual([]);
    expect(await (await fetch(metadata)).json()).toMatchObject({
      resource: stack.url,
      authorization_servers: [idp.issuer],
    });
  },
);

test.concurrent(
  'first requests on two gateways open one session, and each user and client has its own',
  async () => {
    const { next } = user();
    const idAt = async (url, agent) =>
      connect(url)
        .session((await agent).token)
        .identify();
    const same = await Promise.all([stack, second, stack, second].map(({ url }) => idAt(url, next())));
    const others = [
      await idAt(stack.url, next({ client_id: 'editor' })),
      await idAt(stack.url, user().next()),
    ];
    expect([new Set(same).size, new Set([...same, ...others]).size]).toEqual([1, 3]);
  },
);

test.concurrent(
  'labels and budgets outlast a refresh, a new role, no role, delegation and revoking itself',
  async () => {
    const { next } = user();
    const first = await next();
    const child = await first.delegate({ agent: 'reader' });
    await useUp(child);
    await child.end();
    expect(await limitsOf(await next())).toEqual(USED_UP);
    expect(await limitsOf(await next({ groups: ['sales'] }))).toEqual(USED_UP);
    expect(await statusOf(await next({ groups: [] }))).toBe(403);

    const agent = await next();
    const [id, sibling, waiting] = [
      await agent.identify(),
      await agent.delegate(),
      await agent.call('refund'),
    ];
    expect(await limitsOf(sibling)).toEqual(USED_UP);
    await expect(agent.request('resetSession', { id })).rejects.toMatchObject({ status: 403 });
    await agent.request('revokeSession', { id });
    expect([await statusOf(agent), await statusOf(agent, second.url)]).toEqual([401, 401]);

    const resumed = await next({ iat: seconds() + 2 });
    expect([await resumed.identify(), await limitsOf(resumed)]).toEqual([await first.identify(), USED_UP]);
    expect([await statusOf(agent), await statusOf(sibling)]).toEqual([401, 401]);
    expect((await resumed.get(waiting.id)).status).toBe('cancelled');
  },
);

test.concurrent(
  'an older token neither brings back a role nor gains a scope, and a child never widens',
  async () => {
    const { next } = user();
    const [old, unseen] = [await next({ iat: seconds() - 60 }), await next({ iat: seconds() - 30 })];
    const child = await old.delegate();
    const wide = await next({ scope: 'export' });
    expect([await outcomeOf(wide, 'scoped'), await statusOf(old)]).toEqual(['succeeded', 401]);
    expect(await outcomeOf(child, 'scoped')).toBe('not_authorized');
    const wideChild = await wide.delegate();
    expect([await statusOf(await next()), await statusOf(old), await statusOf(wide)]).toEqual([
      200, 200, 401,
    ]);
    expect(await outcomeOf(wideChild, 'scoped')).toBe('not_authorized');

    const moved = await next({ groups: ['sales'] });
    expect((await moved.tools()).map(({ name }) => name).sort()).toEqual(['browse', 'note', 'spend']);
    expect(await Promise.all([old, unseen, child].map((one) => statusOf(one)))).toEqual([401, 401, 401]);
  },
);

test.concurrent.each([
  ['its token has expired', { groups: ['support'] }, 'succeeded'],
  ['the new role lacks its tool', { groups: ['sales'] }, 'denied'],
  ['its user has no role left', { groups: [] }, 'denied'],
])('a call that is approved after %s', async (_, claims, expected) => {
  const { next } = user();
  const agent = await next();
  const call = await agent.call('refund', {}, { idempotencyKey: 'once' });
  await stack.sql(`update sessions set expires_at = now() where id = $1`, [call.session]);
  if (expected === 'denied') await statusOf(await next(claims));
  expect((await approver.approve(call)).status).toBe(expected);
  const again = await (await next()).call('refund', {}, { idempotencyKey: 'once' });
  expect([again.id, again.status]).toEqual([call.id, expected]);
  expect(service.sent('act', call)).toHaveLength(expected === 'succeeded' ? 1 : 0);
});

test.concurrent('a session that is switched off stays off when an operator starts it afresh', async () => {
  const { next } = user();
  const id = await (await next()).identify();
  await stack.operator.disable({ session: id });
  const fresh = await stack.operator.resetSession(id);
  expect(await outcomeOf(await next(), 'note')).toBe('tool_disabled');
  expect(await stack.sql('select name from switches where name in ($1, $2)', [id, fresh.id])).toEqual([
    { name: fresh.id },
  ]);
  await stack.operator.enable({ session: fresh.id });
  expect(await outcomeOf(await next(), 'note')).toBe('succeeded');
});

test.concurrent(
  "an operator's revocation holds for every token until an operator starts it afresh",
  async () => {
    const [{ sub, next }, asUser] = [user('id-stopped'), await consoleOf('id-stopped')];
    const agent = await next();
    await useUp(agent);
    const id = await agent.identify();
    await stack.operator.disable({ session: id });
    expect(await asUser('resetSession', { id })).toBe('403 forbidden');
    await stack.operator.enable({ session: id });
    await agent.request('revokeSession', { id });
    await stack.operator.request('revokeSession', { id });
    expect(await statusOf(await next(), second.url)).toBe(403);
    expect(await asUser('resetSession', { id })).toBe('403 forbidden');

    const cli = async (...args) =>
      (await promisify(execFile)(process.execPath, [CLI, 'sessions', ...args], { env: stack.processEnv }))
        .stdout;
    expect(await cli('--principal', sub)).toMatch(
      new RegExp(`^${id} +${sub} +desk-agent +support +untrusted +revoked by the operator\n$`),
    );
    expect(await cli('--reset', id)).toContain(`${id} has ended`);
    expect([await statusOf(agent), await limitsOf(await next())]).toEqual([401, CLEAN]);
    await expect(stack.operator.resetSession(id)).rejects.toMatchObject({ status: 409 });
  },
);

test.concurrent('a delegation that a change of role overtakes makes no child', async () => {
  const agent = await user().next();
  const id = await agent.identify();
  let refused;
  await stack.gate.store.transact(async (tx) => {
    await tx.query(`update sessions set role = 'sales' where id = $1`, [id]);
    refused = agent.delegate().catch(({ status }) => status);
    const blocked =
      'select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))';
    await eventually(async () => (await tx.query(blocked)).length > 0);
  });
  expect([await refused, await stack.sql('select from sessions where parent_id = $1', [id])]).toEqual([
    409,
    [],
  ]);
});

test.concurrent('a JWT never votes, and its user is known in the console under any name', async () => {
  const [agent, asLead] = await Promise.all([user('id-lead').next(), consoleOf('id-lead')]);
  const [own, others] = [await agent.call('refund'), await (await user().next()).call('refund')];
  const vote = ({ id, digest }) => ({ id, digest, verdict: 'approve' });
  await expect(
    agent.request('decide', { ...vote(await agent.call('mail')), as: 'id-lead' }),
  ).rejects.toMatchObject({
    status: 403,
  });
  const signIn = {
    method: 'POST',
    headers: { 'x-csrf-token': 'none' },
    body: JSON.stringify({ token: agent.token }),
  };
  expect((await fetch(`${stack.url}/console/sign-in`, signIn)).status).toBe(403);

  expect(await asLead('decide', vote(own))).toBe('403 self_approval');
  expect((await asLead('decide', vote(others))).status).toBe('succeeded');
  expect((await asLead('listIdentitySessions')).sessions.map(({ id }) => id)).toEqual([own.session]);
  expect(await asLead('resetSession', { id: others.session })).toBe('404 not_found');
  expect(service.sent('act', own)).toEqual([]);
});

test.concurrent('in the console, the user confirms a call and starts afresh', async () => {
  const agent = await user('id-user').next();
  const [confirmed, left] = [await agent.call('mail'), await agent.call('refund')];
  const browser = await launchBrowser();
  try {
    const page = await browser.newPage();
    page.setDefaultTimeout(60_000);
    await page.goto(`${stack.url}/console/oidc/start`);
    await page.getByRole('link', { name: 'id-user' }).click();
    await page
      .locator(`[data-call="${confirmed.id}"]`)
      .getByRole('button', { name: /^(Approve|Confirm)$/ })
      .click();
    expect((await agent.wait(confirmed)).status).toBe('succeeded');

    await useUp(agent);
    await page.getByRole('link', { name: 'Sessions' }).click();
    await page.getByText('untrusted').waitFor();
    await page.getByRole('button', { name: 'Start afresh…' }).click();
    if (process.env.SCREENSHOTS)
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/start-afresh.png` });
    await page.getByRole('button', { name: 'Start afresh', exact: true }).click();
    await page.getByText('safe', { exact: true }).waitFor();
  } finally {
    await browser.close();
  }
  expect([await limitsOf(agent), (await stack.operator.get(left.id)).status]).toEqual([CLEAN, 'cancelled']);
});

test.concurrent(
  'the proxy hands over a call that outlived its token, and no token is passed on or kept',
  async () => {
    const { sub, next } = user();
    llm.answer({ toolCalls: [{ id: 'call_0', name: 'local', args: {} }] });
    const tools = [{ type: 'function', function: { name: 'local', parameters: { type: 'object' } } }];
    const agent = await next();
    const reply = fetch(`${stack.url}/openai/v1/chat/completions`, {
      method: 'POST',
      headers: { authorization: `Bearer ${agent.token}` },
      body: JSON.stringify({ model: 'm', tools, messages: [{ role: 'user', content: 'Go.' }] }),
    });
    const waiting = `select id from calls where principal_id = $1 and state = 'pending_approval'`;
    const { id } = await eventually(async () => (await stack.sql(waiting, [sub]))[0]);
    await stack.sql('update sessions set expires_at = now() where principal_id = $1', [sub]);
    await approver.approve(await approver.get(id));
    expect((await (await reply).json()).choices[0].message.tool_calls).toHaveLength(1);

    const later = await next();
    const call = await later.call('note');
    const tables = await stack.sql('select tablename from pg_tables where schemaname = current_schema()');
    const rows = await Promise.all(
      tables.map(({ tablename }) => stack.sql(`select t::text from ${tablename} t`)),
    );
    const histories = await Promise.all([id, call.id].map(stack.historyText));
    const everything = JSON.stringify([rows, histories, stack.logs, llm.requests, service.requests]);
    expect(everything).toContain(sub);
    for (const part of [agent, later].flatMap(({ token }) => token.split('.')))
      expect(everything).not.toContain(part);
  },
);

test.concurrent(
  'a change of role hands the session to the other team, and not the calls made before',
  async () => {
    const { sub, next } = user();
    const [support, sales] = await Promise.all(
      ['support', 'sales'].map(async (role) =>
        stack.http.operator(
          (await stack.admin.createKey({ name: role, kind: 'operator', roles: [role] })).token,
        ),
      ),
    );
    const listed = async (team) =>
      (await team.request('listIdentitySessions', { principal: sub })).sessions.length;
    const call = await (await next()).call('browse');
    expect([await listed(support), await listed(sales)]).toEqual([1, 0]);
    await statusOf(await next({ groups: ['sales'] }));
    expect([await listed(support), await listed(sales)]).toEqual([0, 1]);
    await expect(sales.get(call.id)).rejects.toMatchObject({ status: 404 });
    await expect(sales.timeline(call.session)).rejects.toMatchObject({ status: 403 });
    await expect(support.resetSession(call.session)).rejects.toMatchObject({ status: 404 });
    expect((await sales.resetSession(call.session)).previous).toBe(call.session);
  },
);

test('while the provider is down, a gateway that lacks its keys answers 503', async () => {
  const [agent, fresh] = await Promise.all([user().next(), newGateway()]);
  idp.state.away = true;
  const statuses = [await statusOf(agent), await statusOf(agent, fresh.url)];
  idp.state.away = false;
  statuses.push(await statusOf(agent, fresh.url));
  await fresh.stop();
  expect(statuses).toEqual([200, 503, 200]);
});

test('pruning takes what an idle session read and did, and leaves its labels and budgets', async () => {
  const { next } = user();
  const agent = await next();
  await useUp(await agent.delegate());
  const id = await agent.identify();
  await stack.sql(`update sessions set expires_at = now() - interval '1 day' where root_id = $1`, [id]);
  const left = async (table) => (await stack.sql(`select from ${table} where root_id = $1`, [id])).length;
  await eventually(async () => {
    await stack.operator.prune({ older_than: '1s' });
    return (await left('calls')) === 0;
  });
  expect([await left('sources'), await left('sessions')]).toEqual([0, 1]);
  expect(await limitsOf(await next())).toEqual(USED_UP);
});
