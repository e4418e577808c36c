import { once } from 'node:events';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import pino from 'pino';
import { Steps } from '../../src/client/adapters/step.js';
import { choosePort } from '../../src/dev/ports.js';
import { startToolgate } from '../../src/runtime/start.js';
import { launchBrowser } from '../support/browser.js';
import { OIDC_CLIENT, startIdentityProvider } from '../support/identity-provider.js';
import { newVisitor, NOTES_CLIENT, startOAuthServices } from '../support/oauth-services.js';
import { toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
loop_breaker: false
identity: { issuer: '\${LOGIN}', audience: '\${TOOLGATE_PUBLIC_URL}', role: "'agent'" }
secrets: { notes_secret: { env: NOTES_SECRET } }
mcp_servers:
  crm: { url: '\${SERVICES}/crm', oauth: { per: principal, identify_url: { app: '\${APP}/identify' } } }
  wiki: { url: '\${SERVICES}/wiki', oauth: { per: principal, identify_url: '\${APP}/identify' } }
  team: { url: '\${SERVICES}/wiki', oauth: shared }
  hasty: { url: '\${SERVICES}/wiki', oauth: { per: principal, timeout: 1s, identify_url: '\${APP}/identify' } }
apis:
  notes:
    base_url: \${SERVICES}/notes
    oauth:
      per: principal
      issuer: \${AUTHORITY}
      client_id: ${NOTES_CLIENT.id}
      client_secret: notes_secret
      scope: work
      resource: \${SERVICES}/notes
      identify_url: \${APP}/identify
facts:
  me: { http: { api: notes, url: /me } }
roles: { agent: ['*'] }
defaults: { call_policy: allow_always }
tools:
  - { name: '*__whoami', side_effect: read, result_policy: safe }
  - { name: crm__add, undo: { mcp: { tool: crm__remove } } }
  - { name: hasty__add, undo: { mcp: { tool: hasty__remove } } }
  - name: note
    arguments: { text: { type: string } }
    run: { http: { api: notes, url: /add } }
  - name: checked_note
    arguments: { text: { type: string } }
    authorization: me.user == principal.id
    requires_approval: true
    preview: { http: { api: notes, url: /preview } }
    run: { http: { api: notes, url: /add } }
`;

const PEOPLE = {
  ann: { email: 'ann@example.com', email_verified: true, groups: [] },
  eve: { email: 'eve@example.com', email_verified: true, groups: [] },
  joy: { email: 'joy@example.com', email_verified: true, groups: [] },
  boss: { email: 'boss@example.com', email_verified: true, groups: ['sre'] },
};

let stack: Stack, services, authority, app, login, browser, issuer, firstWorker;
const workers = [];
const callIds = [];

beforeAll(async () => {
  const port = await choosePort();
  const publicUrl = `http://127.0.0.1:${port}`;
  services = await startOAuthServices(`${publicUrl}/accounts/callback`);
  ({ authority } = services);
  login = await startIdentityProvider(`${publicUrl}/console/oidc/callback`, PEOPLE);
  // The application, whose own sign-in is a header here.
  app = await startService({
    identify: async ({ url, headers }, response) => {
      const request = new URL(url, app.url).searchParams.get('request');
      await issuer.identifyUser(request, { as: headers['x-user'] }).then(
        (next) => response.writeHead(303, { location: next.url }).end(),
        (error) => response.writeHead(error.status).end(error.code),
      );
    },
  });
  const oidc = { issuer: login.issuer, clientId: OIDC_CLIENT.id, clientSecret: OIDC_CLIENT.secret };
  stack = await startStack(MANIFEST, {
    worker: false,
    gateway: { port },
    settings: { publicUrl, oidc: { ...oidc, approverGroups: [], operatorGroups: ['sre'] } },
    env: {
      SERVICES: services.url,
      AUTHORITY: authority.issuer,
      APP: app.url,
      LOGIN: login.issuer,
      NOTES_SECRET: NOTES_CLIENT.secret,
      TOOLGATE_PUBLIC_URL: publicUrl,
    },
  });
  issuer = stack.http.issuer((await stack.admin.createKey({ name: 'app', kind: 'issuer' })).token);
  [firstWorker, browser] = await Promise.all([stack.spawnWorker(), launchBrowser()]);
}, 120_000);

afterAll(async () => {
  await Promise.all([browser?.close(), ...workers.map((worker) => worker.stop())]);
  await Promise.all([stack?.stop(), services?.stop(), app?.stop(), login?.stop()]);
});

const sessionOf = (id, more = {}) => issuer.createSession({ principal: { id }, role: 'agent', ...more });
const doneBy = (user) => services.done.filter((one) => one.user === user);
const accountOf = async (principal, service) =>
  (await issuer.accounts({ principal })).find((one) => one.service === service);
const toolNames = async () => (await (await stack.session()).tools()).map(({ name }) => name);

async function call(session, tool, args = {}, options = {}) {
  const made = await session.call(tool, args, options);
  callIds.push(made.id);
  return made;
}

/** Opens a link as a user of the application, and answers the provider. */
async function consent(url, user, { answer = `as=${user}`, until = undefined, visitor = newVisitor() } = {}) {
  const atProvider = await visitor.visit(url, { headers: { 'x-user': user } });
  expect(atProvider.text).toContain('Who are you?');
  return visitor.visit(`${atProvider.url}?${answer}`, { until });
}

async function connected(user, service) {
  const { url } = await issuer.requestAccount(service, { id: user });
  expect((await consent(url, user)).text).toContain(`Your ${service} account is connected`);
  return sessionOf(user);
}

/** Opens a link in a real browser, and signs in to the console. */
async function inConsole(url, person) {
  const page = await (await browser.newContext()).newPage();
  page.setDefaultTimeout(45_000);
  await page.goto(url);
  await page.getByRole('link', { name: 'Use single sign-on' }).click();
  await page.getByRole('link', { name: person }).click();
  return page;
}

async function connectInConsole(page, as, within = page) {
  await within.getByRole('button', { name: 'Connect', exact: true }).click();
  await page.getByText('Who are you?').waitFor();
  await page.goto(`${page.url()}?as=${as}`);
  await page.getByText('Connected', { exact: true }).waitFor();
}

test('a call waits for consent through the death of its worker, and runs once', async () => {
  await eventually(async () => (await toolNames()).includes('wiki__add'));
  const session = await sessionOf('kim');
  const waiting = await call(session, 'wiki__add', { title: 'once' });
  expect(waiting).toMatchObject({ status: 'running', connect: { service: 'wiki', by: 'principal' } });
  expect(waiting.warnings).toEqual([expect.stringContaining(waiting.connect.url)]);
  expect((await call(session, 'wiki__add', { title: 'once' })).id).toBe(waiting.id);

  firstWorker.kill('SIGKILL');
  await once(firstWorker, 'exit');
  await consent(waiting.connect.url, 'kim');
  expect(doneBy('kim')).toEqual([]);
  const log = pino({ level: 'debug' }, { write: (line) => stack.logs.push(line) });
  workers.push(
    ...(await Promise.all([1, 2].map(() => startToolgate(stack.settings, { worker: true, log })))),
  );

  const ended = await session.wait(waiting);
  expect([ended.status, ended.connect, ended.warnings]).toEqual(['succeeded', undefined, undefined]);
  expect(doneBy('kim')).toEqual([{ service: 'wiki', tool: 'add', user: 'kim', title: 'once' }]);
  expect(await stack.events(waiting.id)).toEqual([
    'account_requested',
    'joined',
    'allowed',
    'claimed',
    'succeeded',
  ]);
});

test('an operator connects the shared accounts: one for calls, and one that only lists tools', async () => {
  const session = await connected('early', 'crm');
  expect(await toolNames()).not.toContain('crm__add');
  const { stdout } = await toolgate(['catalogue'], { env: stack.processEnv });
  expect(stdout).toMatch(/^crm +unauthorized +it lists its tools only to an account/m);
  const waiting = await call(session, 'team__whoami');
  expect(waiting.connect.by).toBe('operator');
  expect(await stack.sql('select kind from notices where call_id = $1', [waiting.id])).toEqual([
    { kind: 'call_delayed' },
  ]);

  const page = await inConsole(waiting.connect.url, 'boss');
  await connectInConsole(page, 'team-bot');
  expect((await session.wait(waiting)).result.content[0].text).toBe('team-bot with [secret]');

  await page.context().clearCookies({ domain: 'localhost' });
  await page.getByRole('link', { name: 'Accounts' }).click();
  await connectInConsole(page, 'lister', page.getByRole('row', { name: /crm.*Shared/ }));
  await eventually(async () => (await toolNames()).includes('crm__add'));

  const someone = await accountOf('early', 'crm');
  await issuer.disconnectAccount(someone.id);
  await page.goto(`${stack.url}/#/accounts/${someone.id}`);
  await page.getByRole('button', { name: 'Connect', exact: true }).click();
  await page.getByText('Only the person whose account this is can connect it.').waitFor();
});

test.concurrent(
  "each request carries its own user's token, on a session of their own, and so does an undo",
  async () => {
    const users = ['una', 'uri'];
    const sessions = await Promise.all(users.map((user) => connected(user, 'crm')));
    const calls = await Promise.all(
      [0, 1, 2, 3].flatMap((n) =>
        sessions.map((session, at) => call(session, 'crm__add', { by: users[at], n })),
      ),
    );
    expect(calls.map(({ result }) => result.content[0].text)).toEqual(
      calls.map(({ args }) => `${args.by} with [secret]`),
    );
    expect((await stack.operator.rollback({ call: calls[1].id })).undone).toEqual([calls[1].id]);

    for (const user of users) {
      const reached = services.done.filter(({ by }) => by === user);
      expect(reached.map((one) => [one.user, one.owner])).toEqual(
        Array(user === 'uri' ? 5 : 4).fill([user, user]),
      );
    }
    expect(doneBy('uri').at(-1)).toMatchObject({ tool: 'remove', n: 0 });
    expect(doneBy('lister')).toEqual([]);
    expect((await toolNames()).filter((name) => name.includes('only_for'))).toEqual(['crm__only_for_lister']);

    // Another application's user of the same id is somebody else.
    const namesake = await stack.session({ principal: { id: 'una' } });
    expect((await call(namesake, 'crm__whoami')).connect).toBeDefined();
  },
);

test.concurrent(
  'a user signs in to the console to connect and to disconnect, and nobody else can',
  async () => {
    const session = await stack.session({ principal: { id: 'a-17', email: 'Ann@example.com' } });
    const waiting = await call(session, 'crm__whoami');
    const [page, stranger] = await Promise.all(
      ['ann', 'eve'].map((who) => inConsole(waiting.connect.url, who)),
    );
    await stranger.getByText('This link is for somebody else').waitFor();
    const refused = await stranger.evaluate(async (id) => {
      const { me } = await (await fetch('console/me')).json();
      const post = (path) =>
        fetch(`console/${path}`, {
          method: 'POST',
          headers: { 'x-csrf-token': me.csrf_token },
          body: JSON.stringify({ id }),
        });
      return [(await post(`accounts/${id}/connect`)).status, (await post('api/disconnectAccount')).status];
    }, waiting.connect.url.split('/').at(-2));
    expect(refused).toEqual([404, 404]);

    await connectInConsole(page, 'ann');
    expect((await session.wait(waiting)).result.content[0].text).toBe('ann with [secret]');

    // Asking for the link by her id alone does not cost her the sight of it.
    await stack.admin.requestAccount('crm', { id: 'a-17' });
    await page.getByRole('button', { name: 'Disconnect…' }).click();
    await page.getByRole('button', { name: 'Disconnect', exact: true }).click();
    await page.getByText('Not connected').waitFor();
    expect(await authority.latestToken('ann')).toBeUndefined();
    expect((await call(session, 'crm__whoami')).connect.url).toBe(waiting.connect.url);
  },
);

test.concurrent(
  "the user of an identity provider's token connects in the console, for every client",
  async () => {
    const agentOf = async (claims) => stack.http.session(await login.mint({ aud: stack.url, ...claims }));
    const agent = await agentOf({ sub: 'joy' });
    const waiting = await call(agent, 'note', { text: 'hers' });
    await connectInConsole(await inConsole(waiting.connect.url, 'joy'), 'joy');
    expect((await agent.wait(waiting)).status).toBe('succeeded');
    expect(
      (await call(await agentOf({ sub: 'joy', client_id: 'editor' }), 'note', { text: 'too' })).status,
    ).toBe('succeeded');
    // Another user, and an application's user who has the same id.
    for (const other of [await agentOf({ sub: 'eve' }), await sessionOf('joy')])
      expect((await call(other, 'note', { text: 'theirs' })).connect.url).not.toBe(waiting.connect.url);
    expect(doneBy('joy').map(({ text }) => text)).toEqual(['hers', 'too']);
  },
);

test.concurrent('no address on the way is of use to another user or in another browser', async () => {
  const session = await sessionOf('lee');
  const waiting = await call(session, 'note', { text: 'mine' });
  const { url } = waiting.connect;
  const [own, other, headers] = [newVisitor(), newVisitor(), { 'x-user': 'lee' }];
  expect(await other.visit(url, { headers: { 'x-user': 'mal' } })).toMatchObject({
    status: 403,
    text: 'not_the_principal',
  });

  const { next: atApp } = await other.visit(url, { until: '/identify' });
  const request = new URL(atApp).searchParams.get('request');
  await expect(stack.admin.identifyUser(request, { as: 'lee' })).rejects.toMatchObject({ status: 404 });
  expect((await own.visit(atApp, { headers })).status).toBe(400);

  const { next: atProvider } = await own.visit(url, { headers, until: authority.issuer });
  expect(Object.fromEntries(new URL(atProvider).searchParams)).toMatchObject({
    code_challenge_method: 'S256',
    resource: `${services.url}/notes`,
  });
  expect((await consent(atProvider, 'mal', { visitor: other })).status).toBe(400);

  const { next: callback } = await consent(url, 'lee', { visitor: own, until: '/accounts/callback' });
  const changed = (name, value) => {
    const address = new URL(callback);
    if (value) address.searchParams.set(name, value);
    else address.searchParams.delete(name);
    return own.visit(address.href).then(({ status }) => status);
  };
  expect([await changed('state', 'x'), await changed('iss', login.issuer), await changed('iss')]).toEqual([
    400, 502, 502,
  ]);
  expect((await other.visit(callback)).status).toBe(400);
  expect([(await accountOf('lee', 'notes')).connected, doneBy('lee')]).toEqual([false, []]);

  expect((await own.visit(callback)).status).toBe(200);
  expect((await session.wait(waiting)).result).toEqual({ user: 'lee', token: '[secret]' });
});

test.concurrent('a fact and a preview wait for the account, before and after an approval', async () => {
  const session = await sessionOf('fay');
  expect(await call(session, 'checked_note', { text: 5, extra: 1 })).toMatchObject({ status: 'denied' });
  const waiting = await call(session, 'checked_note', { text: 'hello' });
  await consent(waiting.connect.url, 'fay');
  const asked = await eventually(async () => {
    const now = await session.get(waiting.id);
    return now.status === 'pending_approval' && now;
  });
  expect(asked.preview).toEqual({ user: 'fay' });

  await issuer.disconnectAccount((await accountOf('fay', 'notes')).id);
  await (await stack.approver()).approve(asked);
  const { connect } = await eventually(async () => {
    const now = await session.get(waiting.id);
    return now.connect && now;
  });
  // Judged again, with the facts of the account that is connected by then.
  await consent(connect.url, 'fay', { answer: 'as=not-fay' });
  expect((await session.wait(waiting)).error.code).toBe('not_authorized');
  expect(services.done.filter(({ tool, text }) => tool === 'add' && text === 'hello')).toEqual([]);
});

test.concurrent('silence, a refusal and cancelling each end the wait, and nothing runs later', async () => {
  const session = await sessionOf('sam');
  const [silent, declined, cancelled] = await Promise.all(
    ['hasty__add', 'crm__add', 'wiki__add'].map((tool) => call(session, tool)),
  );
  expect((await consent(declined.connect.url, 'sam', { answer: 'deny' })).text).toContain(
    'was not connected',
  );
  await session.cancel(cancelled.id);
  await stack.temporal.workflow.getHandle(cancelled.id).result();
  const ended = await Promise.all([silent, declined, cancelled].map((one) => session.wait(one)));
  expect(ended.map(({ status, connect }) => [status, connect])).toEqual(
    ['expired', 'cancelled', 'cancelled'].map((status) => [status, undefined]),
  );
  const alone = await call(await sessionOf('sam', { autonomous: true }), 'wiki__add');
  expect(alone.error).toMatchObject({ code: 'account_required', details: { url: cancelled.connect.url } });

  await consent(cancelled.connect.url, 'sam');
  await call(session, 'wiki__whoami');
  expect(doneBy('sam').map(({ tool }) => tool)).toEqual(['whoami']);
});

test.concurrent('an undo waits for an account that was disconnected', async () => {
  const made = await call(await connected('uma', 'crm'), 'crm__add', { n: 1 });
  expect(await issuer.disconnectAccount((await accountOf('uma', 'crm')).id)).toMatchObject({ revoked: true });
  const rollback = stack.operator.rollback({ call: made.id });
  const { url } = await eventually(async () => (await issuer.get(made.id)).connect);
  await consent(url, 'uma');
  expect((await rollback).undone).toEqual([made.id]);
  expect(doneBy('uma').map(({ tool }) => tool)).toEqual(['add', 'remove']);
  expect((await issuer.get(made.id)).connect).toBeUndefined();
});

test.concurrent('an undo that nobody connects for fails, and can be tried again', async () => {
  const made = await call(await connected('ida', 'hasty'), 'hasty__add');
  const { id, url } = await accountOf('ida', 'hasty');
  const { stdout } = await toolgate(['accounts', '--disconnect', id], { env: stack.processEnv });
  expect(stdout).toContain('its tokens are revoked');
  const { failed, reasons } = await stack.operator.rollback({ call: made.id });
  expect([failed, reasons[made.id]]).toEqual([[made.id], expect.stringContaining(url)]);
  await consent(url, 'ida');
  expect((await stack.operator.rollback({ call: made.id })).undone).toEqual([made.id]);
  expect(doneBy('ida').map(({ tool }) => tool)).toEqual(['add', 'remove']);
});

test.concurrent("a key that replaces the application's keeps its users' accounts", async () => {
  await connected('rex', 'notes');
  const { id: replaces } = await issuer.request('whoami', {});
  const next = stack.http.issuer(
    (await stack.admin.createKey({ name: 'app-2', kind: 'issuer', replaces })).token,
  );
  const session = await next.createSession({ principal: { id: 'rex' }, role: 'agent' });
  expect((await call(session, 'note', { text: 'kept' })).result.user).toBe('rex');
});

test.concurrent(
  'an adapter holds a call for `onPending`, or else withdraws it so that a retry is the only effect',
  async () => {
    const run = async (user, place, options = {}) => {
      const steps = new Steps(await sessionOf(user), options);
      return steps.finish(await steps.start({ tool: 'wiki__add', args: {}, place }));
    };
    const held = await run('ada', 1, { onPending: ({ connect }) => consent(connect.url, 'ada') });
    const told = await run('abe', 1);
    await consent(/http:[^"]+/.exec(told.text)[0], 'abe');
    const again = await run('abe', 2);
    expect([held, told, again].map(({ call }) => call.status)).toEqual([
      'succeeded',
      'cancelled',
      'succeeded',
    ]);
    expect([doneBy('ada').length, doneBy('abe').length]).toEqual([1, 1]);
  },
);

test.concurrent('an MCP client gets the link by elicitation, or else in the result', async () => {
  const clientOf = async (user, capabilities) => {
    const options = { capabilities, versionNegotiation: { mode: { pin: '2026-07-28' } } };
    const client = new Client({ name: 'test', version: '1' }, options);
    const requestInit = { headers: { authorization: `Bearer ${(await sessionOf(user)).token}` } };
    await client.connect(
      new StreamableHTTPClientTransport(new URL(`${stack.url}/mcp?wait=40s`), { requestInit }),
    );
    return client;
  };
  const [eliciting, plain] = await Promise.all([
    clientOf('eli', { elicitation: { url: {} } }),
    clientOf('pia', {}),
  ]);
  let consenting;
  eliciting.setRequestHandler('elicitation/create', ({ params }) => {
    consenting = consent(params.url, 'eli');
    return { action: 'accept' };
  });
  const add = { name: 'wiki__add', arguments: {} };
  expect((await eliciting.callTool(add))._meta['toolgate/call'].status).toBe('succeeded');
  await consenting;

  const [link] = /http:\S+/.exec((await plain.callTool(add)).content[0].text);
  await consent(link, 'pia');
  expect((await plain.callTool(add))._meta['toolgate/call'].status).toBe('succeeded');
  expect([doneBy('eli').length, doneBy('pia').length]).toEqual([1, 1]);
  await Promise.all([eliciting.close(), plain.close()]);
});

test('a rotating token is refreshed once for many calls, and a grant that is withdrawn is asked for again', async () => {
  authority.lifeSeconds.ray = 1;
  const session = await connected('ray', 'notes');
  delete authority.lifeSeconds.ray;
  const burst = async () => {
    const calls = await Promise.all([...Array(8).keys()].map((n) => call(session, 'note', { text: `${n}` })));
    expect(calls.map(({ status }) => status)).toEqual(Array(8).fill('succeeded'));
  };
  await eventually(async () => !(await authority.latestToken('ray')));
  await burst();
  expect(authority.refreshes('ray')).toBe(1);

  // The service refuses a token that has not run out.
  await (await authority.latestToken('ray')).destroy();
  await burst();
  expect([authority.refreshes('ray'), doneBy('ray').length]).toEqual([2, 16]);

  // A provider that is away costs nobody their connection.
  const token = await authority.latestToken('ray');
  await token.destroy();
  authority.away = true;
  const { error } = await call(session, 'note', { text: 'away' });
  authority.away = false;
  expect([error.details.retryable, (await accountOf('ray', 'notes')).connected]).toEqual([true, true]);

  await (await authority.provider.Grant.find(token.grantId)).destroy();
  const waiting = await call(session, 'note', { text: 'again' });
  await consent(waiting.connect.url, 'ray');
  expect((await session.wait(waiting)).status).toBe('succeeded');
  expect(doneBy('ray').slice(16)).toEqual([{ service: 'notes', tool: 'add', user: 'ray', text: 'again' }]);
});

test('a write is not sent once a switch has come while its token was refreshed', async () => {
  const session = await connected('tia', 'notes');
  await (await authority.latestToken('tia')).destroy();
  authority.beforeToken = () => stack.operator.disable({ session: session.id });
  const { id } = await session.request('startCall', { tool: 'note', args: { text: 'late' }, wait: '0' });
  await eventually(async () => (await stack.operator.get(id)).status !== 'running');
  authority.beforeToken = undefined;
  expect([authority.refreshes('tia'), doneBy('tia'), (await stack.operator.get(id)).error?.code]).toEqual([
    1,
    [],
    'tool_disabled',
  ]);
});

test('no token, code or client secret is in history, the logs or any table', async () => {
  const tables = await stack.sql(
    `select table_name as name from information_schema.tables where table_schema = current_schema()`,
  );
  const places = [
    stack.logs.join(''),
    ...(await Promise.all(callIds.map(stack.historyText))),
    ...(await Promise.all(
      tables.map(async ({ name }) => JSON.stringify(await stack.sql(`select t::text from ${name} t`))),
    )),
  ].join('\n');
  expect(places).toContain('account_connected');
  expect(authority.tokens.length).toBeGreaterThan(30);
  expect([...authority.tokens, NOTES_CLIENT.secret].filter((token) => places.includes(token))).toEqual([]);
});
