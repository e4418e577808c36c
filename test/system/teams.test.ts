import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { operations } from '../../src/api/index.js';
import { oidcFromEnv } from '../../src/config/oidc.js';
import { choosePort } from '../../src/dev/ports.js';
import { ROLE_LIMITS } from '../../src/operations/access/role-limits.js';
import { perform } from '../../src/operations/perform.js';
import { recordSightings } from '../../src/store/catalogue.js';
import { hashToken } from '../../src/store/keyring.js';
import { OIDC_CLIENT, startIdentityProvider } from '../support/identity-provider.js';
import { toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack, type Stack } from '../support/stack.js';

const MANIFEST = `
version: 1
identity: { issuer: '\${ISSUER}', audience: '\${GATEWAY}', role: claims.role }
roles:
  support: [note, pay, mail, lookup]
  private: [note, pay, mail, private_tool, private_lookup]
  spare: [note, pay, mail]
  before: [note]
  after: [note]
  treasury: [wire]
tools:
  - { name: note, arguments: { text: { type: string }, invoice: { type: string, optional: true } }, result_policy: safe, run: &act { http: { url: '\${URL}/act' } }, undo: { http: { url: '\${URL}/undo' } } }
  - { name: private_tool, run: *act }
  - { name: wire, approval: { when: 'true', by: both, approvers: [finance], quorum: 2 }, run: *act }
  - { name: pay, result_policy: safe, approval: { when: 'true', approvers: [finance], remember: { same: [text] } }, arguments: { text: { type: string } }, run: *act }
  - { name: mail, result_policy: safe, approval: { when: 'true', by: principal, remember: {} }, run: *act }
`;

const person = (name, ...groups) => ({ email: `${name}@example.com`, email_verified: true, groups });
const ACCOUNTS = {
  lead: person('lead', 'support-leads'),
  both: person('both', 'support-leads', 'finance'),
  wide: person('wide', 'support-leads', 'sre'),
  two: person('two', 'support-leads', 'ou=spare'),
  leaver: person('leaver', 'sre'),
  clerk: person('clerk', 'finance'),
  payer: person('payer', 'finance'),
};

let stack: Stack, idp, service, finance, ours, theirs, limited;
const key = (kind, more = {}) => stack.admin.createKey({ name: `${kind}-key`, kind, ...more });
const operatorOf = async (...roles) => stack.http.operator((await key('operator', { roles })).token);
const refusal = (answer) =>
  answer.then(
    () => 'accepted',
    ({ status, code }) => `${status} ${code}`,
  );
const idsOf = (items) => items.map(({ id }) => id).sort();
async function all(items) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}
const cli = (token, ...args) =>
  toolgate(args, { cwd: stack.dir, env: { ...stack.processEnv, TOOLGATE_TOKEN: token } });

/** One of everything in a role. All its text holds the role's name, and one value is the same in every role. */
async function activityIn(role) {
  const session = await stack.session({ role, principal: { id: `${role}-user` }, agent: `${role}-agent` });
  const child = await session.delegate({ agent: `${role}-child` });
  const noted = await session.call('note', { text: `${role}-text`, invoice: 'INV-1' });
  const byChild = await child.call('note', { text: `${role}-child-text`, invoice: 'INV-1' });
  const denied = await session.call(`${role}_missing`);
  const approved = await finance.approve(await session.call('pay', { text: `${role}-paid` }), {
    remember: true,
  });
  const waiting = await session.call('pay', { text: `${role}-waits` });
  const rollback = await stack.operator.rollback({ call: byChild.id });
  await stack.operator.disable({ session: child.id }, `${role}-reason`);
  await stack.operator.disable({ agent: `${role}-child` }, 'a private incident');
  const calls = [noted, byChild, denied, approved, waiting];
  const ids = [session.id, child.id, rollback.id, approved.approval.remembered, ...idsOf(calls)];
  return { session, child, noted, byChild, approved, waiting, rollback, calls, ids };
}

/** Signs in to the console through the provider, as a browser would. */
async function signIn(account) {
  const cookiesOf = (response) =>
    response.headers
      .getSetCookie()
      .map((line) => line.split(';')[0])
      .join('; ');
  const start = await fetch(`${stack.url}/console/oidc/start`, { redirect: 'manual' });
  const back = await idp.signIn(start.headers.get('location'), account);
  const cookie = cookiesOf(await fetch(back, { headers: { cookie: cookiesOf(start) }, redirect: 'manual' }));
  const get = (path, signal?) => fetch(`${stack.url}/console/${path}`, { headers: { cookie }, signal });
  const { me } = await (await get('me')).json();
  async function request(operation, input = {}) {
    const options = {
      method: 'POST',
      headers: { cookie, 'x-csrf-token': me.csrf_token },
      body: JSON.stringify(input),
    };
    const response = await fetch(`${stack.url}/console/api/${operation}`, options);
    const answer = await response.json();
    if (!response.ok) throw Object.assign(new Error(), answer.error, { status: response.status });
    return answer;
  }
  return { me, get, request };
}

beforeAll(async () => {
  const port = await choosePort('the gateway');
  const publicUrl = `http://127.0.0.1:${port}`;
  [idp, service] = await Promise.all([
    startIdentityProvider(`${publicUrl}/console/oidc/callback`, ACCOUNTS),
    startService({ act: () => ({}), undo: () => ({}) }),
  ]);
  const oidc = oidcFromEnv(
    {
      TOOLGATE_OIDC_ISSUER: idp.issuer,
      TOOLGATE_OIDC_CLIENT_ID: OIDC_CLIENT.id,
      TOOLGATE_OIDC_CLIENT_SECRET: OIDC_CLIENT.secret,
      TOOLGATE_OIDC_APPROVER_GROUPS: 'finance',
      TOOLGATE_OIDC_OPERATOR_GROUPS: 'sre',
      TOOLGATE_OIDC_OPERATOR_ROLES: 'support-leads=support, ou=spare=spare',
    },
    publicUrl,
  );
  const env = { URL: service.url, ISSUER: idp.issuer, GATEWAY: publicUrl };
  stack = await startStack(MANIFEST, { env, gateway: { port }, settings: { publicUrl, oidc } });
  const definition = { description: 'Looks up.', inputSchema: { type: 'object' } };
  await recordSightings(
    stack.gate.store,
    ['lookup', 'private_lookup'].map((name) => ({ name, origin: 'proxy', definition })),
  );
  finance = await stack.approver('finance-lead', ['finance']);
  [ours, theirs, limited] = await Promise.all([
    activityIn('support'),
    activityIn('private'),
    operatorOf('support'),
  ]);
  await stack.operator.disable({ tool: 'private_tool' });
});
afterAll(() => Promise.all([stack?.stop(), service?.stop(), idp?.stop()]));

describe('an operator of one role', () => {
  /** Every read that an operator has, on each of the ids. */
  async function readEverything(reader, ids) {
    const answers = [];
    for (const [name, { method, path, who }] of Object.entries(operations)) {
      if (method !== 'GET' || !who.includes('operator')) continue;
      for (const input of path.includes(':id') ? ids.map((id) => ({ id })) : [{}])
        answers.push(await reader.request(name, input).catch(({ message }) => message));
    }
    return JSON.stringify(answers);
  }

  test.each(['a key', 'OIDC'])('by %s reads all of its own, and nothing of another role', async (way) => {
    const ids = [ours, theirs].flatMap(({ session, child, noted, waiting, rollback }) =>
      idsOf([session, child, noted, waiting, rollback]),
    );
    const read = await readEverything(way === 'OIDC' ? await signIn('lead') : limited, ids);
    expect(ours.ids.filter((id) => !read.includes(id))).toEqual([]);
    expect([...theirs.ids, 'private'].filter((text) => read.includes(text))).toEqual([]);
    const whole = await readEverything(stack.operator, []);
    expect([...theirs.ids, 'private'].filter((text) => !whole.includes(text))).toEqual([]);
  });

  test('finds only its own calls, whatever it searches for', async () => {
    const found = async (filter) => idsOf(await all(limited.search(filter)));
    expect(await found({ limit: 2 })).toEqual(idsOf(ours.calls));
    expect(await found({ value: 'INV-1', limit: 1 })).toEqual(idsOf([ours.noted, ours.byChild]));
    expect(await found({ status: 'pending_approval' })).toEqual([ours.waiting.id]);
    for (const filter of [
      { session: theirs.session.id },
      { principal: 'private-user' },
      { value: 'private-text' },
    ])
      expect(await found(filter)).toEqual([]);
    expect(idsOf(await limited.similar(ours.noted.id))).toEqual([ours.byChild.id]);
  });

  test('has lists that hold just its own', async () => {
    expect(idsOf((await limited.request('listApprovals', {})).calls)).toEqual([ours.waiting.id]);
    expect(idsOf((await limited.request('listRemembered', {})).remembered)).toEqual([
      ours.approved.approval.remembered,
    ]);
    const alerts = await all(limited.alerts({ kind: 'approval_requested', limit: 1 }));
    expect(alerts.map(({ call }) => call).sort()).toEqual(idsOf([ours.approved, ours.waiting]));
    expect(await all(limited.alerts())).toMatchObject([{ kind: 'unknown_tool', session: ours.session.id }]);
    expect((await limited.switches()).map(({ name, reason }) => [name, reason])).toEqual([
      ['support-child', undefined],
      [ours.child.id, 'support-reason'],
    ]);
    expect((await limited.catalogue()).tools.map(({ name }) => name).sort()).toEqual([
      'lookup',
      'mail',
      'note',
      'pay',
    ]);
    const rows = (await all(stack.operator.exportAudit())).filter(({ session }) =>
      ours.ids.includes(session),
    );
    expect(await all(limited.exportAudit({ limit: 7 }))).toEqual(rows);
  });

  test('counts its own calls in charts and metrics, also those that an earlier release counted', async () => {
    const counts = async (operator) => (await operator.stats()).total.statuses;
    const expected = [
      { succeeded: 3, denied: 1 },
      { succeeded: 6, denied: 2 },
    ];
    expect([await counts(limited), await counts(stack.operator)]).toEqual(expected);
    await stack.gate.store.transact(async (tx) => {
      await tx.query('update tallied set role_seq = 0');
      await tx.query('delete from role_tallies');
    });
    expect([await counts(limited), await counts(stack.operator)]).toEqual(expected);
    expect(await counts(await operatorOf('support', 'private'))).toEqual(expected[1]);

    const headers = { authorization: `Bearer ${limited.token}` };
    const metrics = await (await fetch(`${stack.url}/metrics`, { headers })).text();
    expect(metrics).toContain('toolgate_calls_total{tool="note",status="succeeded"} 2\n');
    expect(metrics).toContain('toolgate_open_calls{tool="pay",status="pending_approval"} 1\n');
    expect(metrics).toContain('toolgate_switches{kind="session"} 1\n');
    expect(metrics).not.toContain('private');
  });

  test('backtests only its own calls', async () => {
    writeFileSync(join(stack.dir, 'draft.yaml'), MANIFEST.replaceAll('[note, ', '['));
    const { stdout } = await cli(limited.token, 'backtest', 'draft.yaml', '--json');
    const { calls, stricter } = JSON.parse(stdout);
    expect([calls, stricter.map(({ call }) => call).sort()]).toEqual([5, idsOf([ours.noted, ours.byChild])]);
  });

  test('is told why it may not do what reaches every role', async () => {
    await expect(limited.disable({ tool: 'note' })).rejects.toMatchObject({
      status: 403,
      code: 'beyond_roles',
      message: "A tool's kill switch holds for every role, and you are limited to: support.",
    });
    expect(await refusal(limited.enable({ agent: 'private-child' }))).toBe('403 beyond_roles');
    expect(await refusal(limited.prune({ older_than: '1ms' }))).toBe('403 forbidden');
    expect(
      await refusal(stack.http.admin(limited.token).createKey({ name: 'wider', kind: 'operator' })),
    ).toBe('403 forbidden');
  });

  test('is refused an operation that does not say how it is limited', async () => {
    const limit = ROLE_LIMITS.searchCalls;
    delete ROLE_LIMITS.searchCalls;
    const actor = { kind: 'operator', id: 'k', name: 'k', groups: [], roles: ['support'] };
    const answer = await refusal(perform('searchCalls', {}, { gate: stack.gate, actor }));
    ROLE_LIMITS.searchCalls = limit;
    expect(answer).toBe('403 beyond_roles');
  });

  test("undoes its own role's effects, and no other's", async () => {
    for (const target of [{ session: theirs.session.id }, { call: theirs.noted.id }])
      expect(await refusal(limited.rollback(target))).toBe('404 not_found');
    expect((await limited.rollback({ call: ours.noted.id })).undone).toEqual([ours.noted.id]);
    expect([ours, theirs].map(({ noted }) => service.sent('undo', noted).length)).toEqual([1, 0]);
    expect((await stack.operator.get(theirs.waiting.id)).status).toBe('pending_approval');
  });

  test('keeps the calls made in its role when the provider gives the session another', async () => {
    const agentAs = async (role) =>
      stack.http.session(await idp.mint({ sub: 'mover', aud: stack.url, role }));
    const early = await (await agentAs('before')).call('note', { text: 'early' });
    const late = await (await agentAs('after')).call('note', { text: 'late' });
    expect(late.session).toBe(early.session);
    const [before, after, both] = await Promise.all([
      operatorOf('before'),
      operatorOf('after'),
      operatorOf('before', 'after'),
    ]);
    for (const [operator, own, other] of [
      [before, early, late],
      [after, late, early],
    ]) {
      const read = await readEverything(operator, [early.id, late.id, early.session]);
      expect([read.includes(own.id), read.includes(other.id)]).toEqual([true, false]);
      expect((await operator.stats()).total.calls).toBe(1);
    }
    expect(await refusal(after.rollback({ session: late.session }))).toBe('403 beyond_roles');
    expect(await refusal(before.disable({ session: late.session }))).toBe('404 not_found');
    expect(await refusal(after.disable({ session: late.session }))).toBe('accepted');
    expect(idsOf((await both.timeline(late.session)).calls)).toEqual(idsOf([early, late]));
  });
});

describe('a signed-in operator', () => {
  test('has the roles of all their groups, or every role', async () => {
    const [two, wide] = await Promise.all([signIn('two'), signIn('wide')]);
    expect([two.me.roles, wide.me.roles]).toEqual([['support', 'spare'], undefined]);
    expect((await wide.request('getCall', { id: theirs.noted.id })).id).toBe(theirs.noted.id);
  });

  test("who is also an approver decides another role's call, and has no operator's rights over it", async () => {
    const both = await signIn('both');
    const { id, digest } = await theirs.session.call('pay', { text: 'for both' });
    const { reviews } = await (await both.get('inbox')).json();
    expect(idsOf(reviews.map(({ call }) => call))).toEqual(idsOf([ours.waiting, theirs.waiting, { id }]));
    expect((await both.get(`calls/${id}`)).status).toBe(200);
    expect((await both.get(`calls/${theirs.noted.id}`)).status).toBe(404);
    for (const operation of ['cancelCall', 'callHistory'])
      expect(await refusal(both.request(operation, { id }))).toBe('404 not_found');
    expect((await both.request('decide', { id, digest, verdict: 'approve' })).status).toBe('succeeded');
  });

  test('is told of changes to their own inbox only', async () => {
    const stop = new AbortController();
    const heard = { lead: 0, wide: 0 };
    for (const account of Object.keys(heard)) {
      const { body } = await (await signIn(account)).get('events', stop.signal);
      const write = (chunk) =>
        void (heard[account] += Buffer.from(chunk).toString().split('data:').length - 1);
      body.pipeTo(new WritableStream({ write })).catch(() => undefined);
    }
    await eventually(() => heard.lead === 1 && heard.wide >= 1);
    const earlier = heard.wide;
    await theirs.session.call('pay', { text: 'unheard' });
    await eventually(() => heard.wide > earlier);
    await sleep(200);
    expect(heard.lead).toBe(1);
    await ours.session.call('pay', { text: 'heard' });
    await eventually(() => heard.lead === 2);
    stop.abort();
  });

  test("lists a person's sign-ins, and ends one or all", async () => {
    const [first, second, third, other] = await Promise.all(
      ['leaver', 'leaver', 'leaver', 'wide'].map(signIn),
    );
    const live = async () =>
      (await Promise.all([first, second, third].map((one) => one.get('inbox')))).filter(({ ok }) => ok)
        .length;
    const listed = await all(stack.operator.signIns({ name: 'Leaver@example.com', limit: 2 }));
    expect(listed).toMatchObject(
      Array(3).fill({ name: 'leaver@example.com', method: 'oidc', operator: true }),
    );
    expect(await refusal(other.request('endSignIns', {}))).toBe('400 invalid_request');
    expect(await refusal(other.request('endSignIns', { name: 'laever@example.com' }))).toBe('404 not_found');
    await other.request('endSignIns', { id: listed[0].id });
    expect(await live()).toBe(2);
    expect((await cli(stack.admin.token, 'sign-ins', 'end', 'leaver@example.com')).code).toBe(0);
    expect([await live(), (await other.get('inbox')).status]).toEqual([0, 200]);
    const actors = await stack.sql(`select actor from audit where event = 'sign_in_ended' order by position`);
    expect(actors.map(({ actor }) => actor)).toEqual(['wide@example.com', 'admin', 'admin']);
  });

  test("ending a person's sign-in takes their vote from a call that waits", async () => {
    const session = await stack.session({
      role: 'treasury',
      principal: { id: 'u7', email: 'payer@example.com' },
    });
    const call = await session.call('wire');
    for (const account of ['clerk', 'payer']) {
      await (
        await signIn(account)
      ).request('decide', { id: call.id, digest: call.digest, verdict: 'approve' });
      expect((await session.get(call.id)).approval.votes).toHaveLength(1);
      await stack.operator.request('endSignIns', { name: `${account}@example.com` });
    }
    const { status, approval } = await finance.approve(call);
    expect([status, approval.votes.length, service.sent('act', call)]).toEqual(['pending_approval', 1, []]);
  });
});

describe('keys', () => {
  async function issuer(more = {}) {
    const { id, token } = await key('issuer', more);
    const client = stack.http.issuer(token);
    const open = (role = 'spare', terms = {}) =>
      client.createSession({ principal: { id: 'u1' }, role, ...terms });
    return Object.assign(client, { id, open });
  }
  const works = (session) => refusal(session.tools());

  test.each([
    ['operator', { roles: [] }, '400 invalid_request'],
    ['operator', { roles: ['suport'] }, '400 unknown_role'],
    ['operator', { roles: ['*'] }, '400 unknown_role'],
    ['approver', { roles: ['support'] }, '400 invalid_request'],
    ['issuer', { replaces: 'key_0' }, '400 invalid_request'],
  ])('an %s with %j is not made', async (kind, more, expected) => {
    expect(await refusal(key(kind, more))).toBe(expected);
  });

  test('a limited key is unknown to the look-up of 0.1.0, which would ignore its roles', async () => {
    const found = async ({ token }) =>
      (await stack.sql('select from keys where token_hash = $1', [hashToken(token)])).length;
    expect([await found(limited), await found(await key('operator'))]).toEqual([0, 1]);
  });

  test('an issuer opens only its roles, and so does its replacement', async () => {
    const first = await issuer({ roles: ['spare'] });
    const { stdout } = await cli(
      stack.admin.token,
      ...`keys create next --kind issuer --json --replaces ${first.id}`.split(' '),
    );
    for (const client of [first, stack.http.issuer(JSON.parse(stdout).token)]) {
      const open = (role) => refusal(client.createSession({ principal: { id: 'u1' }, role }));
      expect([await open('spare'), await open('private')]).toEqual(['accepted', '403 beyond_roles']);
    }
    expect(await refusal(key('operator', { replaces: first.id }))).toBe('400 invalid_request');
  });

  test("a replacement reads, renews and confirms for its predecessors' sessions, within its roles", async () => {
    const [first, stranger] = await Promise.all([issuer(), issuer()]);
    const [session, wider] = await Promise.all([first.open(), first.open('private')]);
    const [call, hidden] = await Promise.all([session.call('mail'), wider.call('mail')]);
    const second = await issuer({ replaces: first.id });
    // While both are deployed, either may get the next request of a user.
    expect(await refusal(first.renewSession((await second.open()).id))).toBe('accepted');
    const third = await issuer({ replaces: second.id, roles: ['spare'] });
    await Promise.all([first, second].map(({ id }) => stack.admin.revokeKey(id)));

    expect([idsOf(await third.pending()), await stranger.pending()]).toEqual([[call.id], []]);
    expect(idsOf((await third.calls(session.id)).calls)).toEqual([call.id]);
    expect(Date.parse((await third.renewSession(session.id, '30d')).expires_at)).toBeGreaterThan(
      Date.now() + 29 * 86_400_000,
    );
    expect(await refusal(third.confirm(hidden, { as: 'u1' }))).toBe('404 not_found');
    expect(await refusal(stranger.confirm(call, { as: 'u1' }))).toBe('404 not_found');
    await third.confirm(call, { as: 'u1', remember: true });
    expect([call, hidden].map((one) => service.sent('act', one).length)).toEqual([1, 0]);
    const fourth = await issuer({ replaces: third.id });
    expect((await fourth.remembered()).map((one) => one.call)).toEqual([call.id]);
  });

  test("revoking a key can end its sessions and those it took over, and leaves its successor's", async () => {
    const first = await issuer();
    const second = await issuer({ replaces: first.id });
    const third = await issuer({ replaces: second.id });
    const [inherited, own, expired, later] = await Promise.all([
      first.open(),
      second.open(),
      second.open('spare', { ttl: '1ms' }),
      third.open(),
    ]);
    const child = await own.delegate();
    const call = await child.call('pay', { text: 'never' });
    await stack.admin.revokeKey(first.id);
    expect(await works(inherited)).toBe('accepted');

    const { stdout } = await cli(stack.admin.token, 'keys', 'revoke', second.id, '--end-sessions');
    expect(stdout).toContain('Sessions ended: 3.');
    expect(await Promise.all([inherited, own, child, later].map(works))).toEqual([
      ...Array(3).fill('401 unauthorized'),
      'accepted',
    ]);
    expect(await refusal(third.renewSession(expired.id))).toBe('409 session_revoked');
    expect(await refusal(finance.approve(call))).toMatch(/^409/);
    expect([(await third.get(call.id)).status, service.sent('act', call)]).toEqual(['cancelled', []]);
  });

  test("ending a limited replacement's sessions leaves its predecessor's of other roles", async () => {
    const shared = await issuer();
    const [taken, other] = await Promise.all([shared.open(), shared.open('private')]);
    const call = await other.call('mail');
    const narrow = await issuer({ replaces: shared.id, roles: ['spare'] });
    await stack.admin.revokeKey(shared.id);

    const { stdout } = await cli(stack.admin.token, 'keys', 'revoke', narrow.id, '--end-sessions');
    expect(stdout).toContain('Sessions ended: 1.');
    expect(await Promise.all([taken, other].map(works))).toEqual(['401 unauthorized', 'accepted']);
    expect((await other.get(call.id)).status).toBe('pending_approval');
  });

  test('a request that was let in before its key was revoked opens no session after', async () => {
    const { id } = await issuer();
    await stack.admin.revokeKey(id, { end_sessions: true });
    const context = { gate: stack.gate, actor: { kind: 'issuer', id, name: 'late', groups: [] } };
    expect(await refusal(perform('createSession', { principal: { id: 'u1' }, role: 'spare' }, context))).toBe(
      '401 unauthorized',
    );
  });
});
