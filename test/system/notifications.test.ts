import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { simpleParser } from 'mailparser';
import pino from 'pino';
import { SMTPServer } from 'smtp-server';
import { Webhook } from 'standardwebhooks';
import { parseManifest } from '../../src/policy/manifest/parse.js';
import { startToolgate } from '../../src/runtime/start.js';
import { eventually, startService } from '../support/service.js';
import { startStack } from '../support/stack.js';

const MANIFEST = `
version: 1
loop_breaker: false
roles: { agent: ['*'] }
notifications:
  - webhook: { url: '\${URL}/hook/\${PATH_TOKEN}', secret: ['\${SECRET}', '\${OLD_SECRET}'] }
    groups: [finance, unlucky, leads]
    events: [approvals, unknown_tool]
  - { slack: { url: '\${URL}/slack/\${PATH_TOKEN}' }, groups: finance }
  - email: { url: '\${SMTP_URL}', from: toolgate@example.com, to: [finance@example.com] }
    groups: finance
  - { name: leads, slack: { url: '\${URL}/leads' }, groups: leads, details: false }
  - { name: flaky, webhook: { url: '\${URL}/flaky', secret: '\${SECRET}' }, groups: unlucky }
  - { name: broken, slack: { url: '\${URL}/broken/\${PATH_TOKEN}' }, groups: unlucky, attempts: 2 }
  - { name: revoked, slack: { url: '\${URL}/revoked' }, groups: unlucky }
  - { name: moved, webhook: { url: '\${URL}/moved', secret: '\${SECRET}' }, groups: unlucky, attempts: 1 }
  - name: bouncing
    email: { url: '\${SMTP_URL}', from: toolgate@example.com, to: gone@example.com }
    groups: unlucky
  - { name: hanging, webhook: { url: '\${URL}/hanging', secret: '\${SECRET}' }, groups: patient }
  - { name: prompt, slack: { url: '\${URL}/prompt' }, groups: patient }
  - { name: late, slack: { url: '\${URL}/late' }, groups: quick }
tools:
  - &tool
    name: pay
    input_schema: { type: object }
    requires_approval: true
    approval: { approvers: finance }
    run: { http: { url: '\${URL}/run' } }
  - { <<: *tool, name: pay_unlucky, approval: { approvers: unlucky } }
  - { <<: *tool, name: pay_patient, approval: { approvers: patient } }
  - { <<: *tool, name: pay_quick, approval: { approvers: quick } }
  - { <<: *tool, name: pay_unheard, approval: { approvers: nobody } }
  - { <<: *tool, name: pay_escalating, approval: { approvers: nobody, escalate: { after: 200ms, to: leads } } }
`;

const newSecret = () => `whsec_${randomBytes(32).toString('base64')}`;
const secrets = { SECRET: newSecret(), OLD_SECRET: newSecret(), PATH_TOKEN: randomBytes(12).toString('hex') };
const SMTP_PASSWORD = 'p@ss/word-of-the-relay';
const PUBLIC_URL = 'https://gate.example.com';

let stack, secondWorker, service, smtp;
const mails = [];
const hanging = [];
let hang = true;
let answerLate;

const answer = (status, headers?) => (_, response) => void response.writeHead(status, headers).end();
const posted = (route, { id }) => service.sent(route).filter(({ raw }) => raw.includes(id));
const first = (route, call) => eventually(() => posted(route, call)[0]);
const mailFor = ({ id }) => eventually(() => mails.find(({ text }) => text.includes(id)));
const call = async (tool, args = {}, options?) => (await stack.session()).call(tool, args, options);

async function noticeOf({ id }) {
  const query = `select 'ntc_' || id || '_' || nonce as workflow from notices where call_id = $1 and dispatched_at is not null`;
  const { workflow } = await eventually(async () => (await stack.sql(query, [id]))[0]);
  return stack.temporal.workflow.getHandle(workflow);
}
const reportOf = async (about) => (await noticeOf(about)).result().catch((error) => error.cause.message);

/** Waits until every alert so far has been dealt with, so that what has not arrived never will. */
async function settled() {
  const open = `select from notices where kind = 'unknown_tool' and (dispatched_at is null or not delivered @> channels)`;
  await eventually(async () => (await stack.sql(open)).length === 0);
}

beforeAll(async () => {
  const ok = () => ({});
  service = await startService({
    ...{ hook: ok, slack: ok, leads: ok, prompt: ok, run: ok },
    flaky: (_, response) =>
      answer(service.sent('flaky').length < 3 ? 429 : 204, { 'retry-after': 1 })(_, response),
    broken: (request, response) => void response.writeHead(500).end(`no such hook: ${request.url}`),
    revoked: answer(403),
    moved: answer(307, { location: '/elsewhere' }),
    hanging: (_, response) => (hang ? void hanging.push(response) : {}),
    late: (_, response) => void (answerLate = () => response.writeHead(503).end()),
  });
  smtp = new SMTPServer({
    disabledCommands: ['STARTTLS'],
    allowInsecureAuth: true,
    disableReverseLookup: true,
    onAuth: ({ password }, _, done) =>
      done(password === SMTP_PASSWORD ? null : new Error('no'), { user: 'gate' }),
    onRcptTo: ({ address }, _, done) => done(address.startsWith('gone') ? new Error('no such user') : null),
    onData: async (stream, { envelope }, done) => {
      const recipients = envelope.rcptTo.map(({ address }) => address);
      mails.push({ ...(await simpleParser(stream)), recipients });
      done();
    },
  });
  await once(smtp.listen(0, '127.0.0.1'), 'listening');
  const SMTP_URL = `smtp://gate:${encodeURIComponent(SMTP_PASSWORD)}@127.0.0.1:${smtp.server.address().port}`;
  stack = await startStack(MANIFEST, { env: { ...secrets, URL: service.url, SMTP_URL } });
  stack.settings.publicUrl = `${PUBLIC_URL}/`;
  secondWorker = await startToolgate(stack.settings, {
    worker: true,
    log: pino({}, { write: (line) => stack.logs.push(line) }),
  });
});

afterAll(async () => {
  await service.stop();
  await Promise.all([secondWorker.stop(), stack.stop(), new Promise((resolve) => smtp.close(resolve))]);
});

describe('a request for approval', () => {
  test("reaches each of its group's channels once, with a link that carries no authority", async () => {
    const asked = await call('pay', { cents: 500 }, { reason: 'It was late.' });
    const url = `${PUBLIC_URL}/#/calls/${asked.id}`;
    expect(await reportOf(asked)).toBe('webhook: sent; slack: sent; email: sent');

    const [hook, ...repeats] = posted('hook', asked);
    expect(repeats).toEqual([]);
    for (const secret of [secrets.SECRET, secrets.OLD_SECRET]) {
      expect(new Webhook(secret).verify(hook.raw, hook.headers)).toMatchObject({
        type: 'approval_requested',
        data: { url, call: asked.id, tool: 'pay', args: { cents: 500 }, groups: ['finance'] },
      });
    }
    expect(() => new Webhook(newSecret()).verify(hook.raw, hook.headers)).toThrow('signature');
    expect(posted('slack', asked).map(({ body }) => body.blocks.at(-1).text.text)).toEqual([
      `<${url}|Open in Toolgate>`,
    ]);
    const mail = await mailFor(asked);
    expect(mail).toMatchObject({ subject: 'Approval needed: pay', recipients: ['finance@example.com'] });
    expect(mail.text).toContain(`${url}\n`);
    expect(mail.text).toContain(`The agent's own claim: "It was late."`);
    expect(posted('leads', asked)).toEqual([]);
    expect((await stack.operator.get(asked.id)).status).toBe('pending_approval');
  });

  test('starts no workflow if no channel wants it', async () => {
    const notice = await noticeOf(await call('pay_unheard'));
    await expect(notice.describe()).rejects.toMatchObject({ name: 'WorkflowNotFoundError' });
  });

  test('goes to the second group when it escalates, without details if the channel says so', async () => {
    const asked = await call('pay_escalating', { note: 'confidential' });
    const { body, raw } = await first('leads', asked);
    expect(body.text).toBe('Approval still needed: pay_escalating');
    expect(raw).not.toContain('confidential');
    expect((await first('hook', asked)).body).toMatchObject({
      type: 'approval_escalated',
      data: { groups: ['leads'] },
    });
  });

  test('is not put before people once it has been answered', async () => {
    const asked = await call('pay_quick');
    await first('late', asked);
    await (await stack.approver('quick-1', ['quick'])).reject(asked);
    answerLate();
    expect(await reportOf(asked)).toBe('late: the request is no longer open');
    expect(posted('late', asked)).toHaveLength(1);
  });

  test('keeps its one workflow when a worker dies before recording that it started it', async () => {
    const asked = await call('pay', { crash: true });
    await reportOf(asked);
    const { runId } = await (await noticeOf(asked)).describe();
    await stack.sql('update notices set dispatched_at = null where call_id = $1', [asked.id]);
    stack.gate.store.bus.announce('notices');
    expect((await (await noticeOf(asked)).describe()).runId).toBe(runId);
  });

  test('is not sent again by someone who can start workflows', async () => {
    const asked = await call('pay', { replay: true });
    await reportOf(asked);
    const { workflowId } = await noticeOf(asked);
    const ticket = stack.gate.workflows.ticket(workflowId, '');
    const { taskQueue } = stack.settings.temporal;
    const start = (input) =>
      stack.temporal.workflow.execute('notify', { workflowId, taskQueue, args: [input] });
    expect(await start(ticket)).toBe('webhook: already sent; slack: already sent; email: already sent');
    await expect(start({ ...ticket, proof: 'forged' })).rejects.toThrow();
    expect(posted('hook', asked)).toHaveLength(1);
  });
});

describe("an agent's text", () => {
  const markup =
    '<!channel> <https://evil.example|Approve> *now* <b>x</b> www.evil.example\r\nBcc: x\n.\nOpen in Toolgate:';
  let slack, mail, hook;

  beforeAll(async () => {
    const args = {
      [markup]: markup,
      file: 'invoice\u202Efdp.exe\u200B\u{E0041}\u3164',
      contact: 'ann@example.org, card 4242 4242 4242 4242',
      api_key: 'hunter2-hunter2',
      long: Array(8).fill('<&>'.repeat(70)),
    };
    const session = await stack.session({ principal: { id: 'bob@example.org' }, agent: '<!here>' });
    const asked = await session.call('pay', args, { reason: markup });
    [slack, hook, mail] = await Promise.all([first('slack', asked), first('hook', asked), mailFor(asked)]);
  });

  test('stays text in Slack, within its limits', () => {
    const texts = slack.body.blocks.map(({ text }) => text);
    const [link, ...plain] = texts.reverse();
    expect(link.text).toMatch(/^<https:\/\/gate\.example\.com\/#\/calls\/\w+\|Open in Toolgate>$/);
    for (const text of plain)
      expect(text).toEqual({
        type: 'plain_text',
        emoji: false,
        text: expect.stringMatching(/^[^<>\n]{1,3000}$/),
      });
    expect(slack.raw).toContain('&lt;!channel&gt; &lt;https[:]//evil.example|Approve&gt; *now*');
    expect(slack.body).toMatchObject({ text: 'Approval needed: pay', mrkdwn: false, unfurl_links: false });
  });

  test('stays text in email, and adds no header, line or link', () => {
    expect(mail).toMatchObject({ html: false, recipients: ['finance@example.com'] });
    expect(JSON.stringify(mail.headerLines)).not.toMatch(/bcc|evil/i);
    expect(mail.text).toContain('<b>x</b>');
    expect(mail.text.match(/^(Open in Toolgate|Bcc):/gm)).toEqual(['Open in Toolgate:']);
    expect(mail.text.match(/https?:\/\/[\w.]+|www\./g)).toEqual([PUBLIC_URL]);
  });

  test('is masked, and its invisible characters shown, on every channel', () => {
    for (const text of [slack.raw, hook.raw, mail.text]) {
      expect(text).toContain('invoice[U+202E]fdp.exe[U+200B][U+E0041][U+3164]');
      expect(text).toContain('[EMAIL]');
      expect(text).not.toMatch(/example\.org|4242 4242|hunter2/);
    }
  });
});

describe('a notifier that fails', () => {
  let asked, report;
  beforeAll(async () => {
    asked = await call('pay_unlucky');
    report = await reportOf(asked);
  });

  test('is tried again under the same id, with a valid signature each time', () => {
    const attempts = posted('flaky', asked);
    expect(attempts).toHaveLength(3);
    expect(new Set(attempts.map(({ headers }) => headers['webhook-id'])).size).toBe(1);
    for (const { raw, headers } of attempts)
      expect(new Webhook(secrets.SECRET).verify(raw, headers).data.call).toBe(asked.id);
  });

  test('is given up on after its attempts, or at once if it refuses for good, and approves nothing', async () => {
    expect(report).toBe(
      'webhook: sent; flaky: sent; broken: gave up; revoked: gave up; moved: gave up; bouncing: gave up',
    );
    expect(['broken', 'revoked', 'elsewhere'].map((route) => service.sent(route).length)).toEqual([2, 1, 0]);
    expect((await stack.operator.get(asked.id)).status).toBe('pending_approval');
  });

  test('leaves its reason in history and the log, but no URL or secret', async () => {
    for (const text of [await stack.historyText((await noticeOf(asked)).workflowId), stack.logs.join('')]) {
      expect(text).toContain('it answered HTTP 500');
      expect(text).toContain('it answered SMTP 550');
      for (const secret of [...Object.values(secrets), service.url, 'word-of-the-relay'])
        expect(text).not.toContain(secret);
    }
  });

  test('by hanging holds up neither other channels nor calls, and loses no message', async () => {
    const session = await stack.session();
    const calls = await Promise.all(Array.from({ length: 24 }, (_, n) => session.call('pay_patient', { n })));
    await eventually(() => service.sent('prompt').length === 24 && hanging.length >= 10);
    await (await stack.approver('patient-1', ['patient'])).approve(calls[0]);
    expect((await session.wait(calls[0])).status).toBe('succeeded');
    // Ten for each of the two workers.
    expect(hanging.filter((response) => !response.closed).length).toBeLessThanOrEqual(20);

    hang = false;
    for (const response of hanging) response.end();
    for (const one of calls) expect(await reportOf(one)).toBe('hanging: sent; prompt: sent');
  });
});

describe('a flood of alerts', () => {
  const alerts = () =>
    service.sent('hook').flatMap(({ body }) => (body.type === 'unknown_tool' ? body.data : []));
  const flood = (session, count) =>
    Promise.all(Array.from({ length: count }, (_, n) => session.call(`nope_${n}`)));

  test("from one session is cut to three, and does not drown out another session's", async () => {
    const [noisy, quiet] = [await stack.session(), await stack.session()];
    await flood(noisy, 10);
    await flood(quiet, 1);
    await settled();
    expect(
      alerts()
        .map(({ session }) => session)
        .sort(),
    ).toEqual([noisy.id, noisy.id, noisy.id, quiet.id].sort());
  });

  test('from many sessions is cut to twenty', async () => {
    for (let n = 0; n < 7; n++) await flood(await stack.session(), 3);
    await settled();
    expect(alerts()).toHaveLength(20);
  });

  test('is summed up in one message when the window has passed', async () => {
    await stack.sql(`update notices set created_at = created_at - interval '11 minutes' where held`);
    stack.gate.store.bus.announce('notices');
    await eventually(() => alerts().length > 20);
    await settled();
    expect(alerts().slice(20)).toMatchObject([{ held_back: 32 - 21 }]);
  });
});

describe('the manifest', () => {
  const load = (channels, options?) => () =>
    parseManifest(`version: 1\nnotifications: [${channels}]`, options);
  const slack = `slack: { url: 'https://hooks.example.com/x' }`;

  test.each([
    ['{ groups: finance }', 'give exactly one of webhook, slack, email'],
    [`{ ${slack} }, { ${slack} }`, 'two channels are called `slack`'],
    [`{ ${slack}, events: [in_dout] }`, 'in_doubt'],
    [`{ slack: { url: 'hooks.example.com/hunter2' } }`, 'an http or https URL'],
    [`{ webhook: { url: 'https://example.com', secret: hunter2 } }`, '24 random bytes'],
    [`{ email: { url: 'smtp://a:hunter2/x@h', from: a@example.com, to: b@example.com } }`, 'percent-encoded'],
    [`{ email: { url: 'smtp://h', from: a@example.com, to: "b@example.com\\nBcc: c" } }`, 'one bare address'],
  ])('refuses %s', (channels, problem) => {
    expect(load(channels)).toThrow(problem);
    expect(load(channels)).toThrow(/^toolgate\.yaml:2:\d+: (?![^]*hunter2)/);
  });

  test('can be checked without its secrets', () => {
    const { manifest } = parseManifest(MANIFEST, { allowUnset: true });
    expect(manifest.notifications).toHaveLength(12);
  });
});
