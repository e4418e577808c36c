// What the tests in this folder share. Importing it starts the servers for that file.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import pino from 'pino';
import { oidcFromEnv } from '../../../src/config/oidc.js';
import { choosePort } from '../../../src/dev/ports.js';
import { startToolgate } from '../../../src/runtime/start.js';
import { launchBrowser } from '../../support/browser.js';
import { OIDC_CLIENT, startIdentityProvider } from '../../support/identity-provider.js';
import { ROOT } from '../../support/project.js';
import { eventually, startService } from '../../support/service.js';
import { startStack, type Stack } from '../../support/stack.js';

const MANIFEST = `
version: 1
roles: { agent: ['*'], team: [notify] }
tools:
  - name: read_ticket
    side_effect: read
    arguments: { text: { type: string } }
    result_policy: [{ action: untrusted }]
    run: { http: { url: '\${URL}/echo' } }
  - &credit
    name: credit_invoice
    description: Credit part of a paid invoice.
    side_effect: write
    arguments:
      invoice_id: { type: string }
      cents: { type: integer, min: 1, max: 50000 }
      note: { type: string, optional: true }
    requires_approval_above: { cents: 100 }
    approval: { approvers: [finance] }
    call_policy: [{ action: allow_always }]
    run: { http: { url: '\${URL}/echo' } }
    preview: { http: { url: '\${URL}/preview' } }
    undo: { http: { url: '\${URL}/void' } }
  - { <<: *credit, name: two, approval: { approvers: [finance], quorum: 2 } }
  - { <<: *credit, name: quick, approval: { timeout: 6s } }
  - { <<: *credit, name: legal, approval: { approvers: [legal] } }
  - { <<: *credit, name: switched }
  - { <<: *credit, name: restoring, undo: { http: { url: '\${URL}/void', body: { affected: preview.affected } } } }
  - { <<: *credit, name: silent, timeout: 1s, run: { http: { url: '\${URL}/silence' } } }
  - name: notify
    side_effect: write
    run: { http: { url: '\${URL}/echo' } }
  - name: configure
    side_effect: irreversible
    input_schema:
      type: object
      required: [title]
      properties:
        title: { type: string }
        body: { type: string }
        zip: { type: string }
        empty: { type: string }
        unset: { type: boolean }
        maybe: { type: [string, 'null'] }
        level: { enum: [low, high] }
        tags: { type: array }
        limits: { type: object, properties: { rate: { type: number }, burst: { type: number } } }
    run: { http: { url: '\${URL}/echo' } }
`;

export const MARKUP = `<img src=x onerror="window.pwned=1"><script>window.pwned=1</script><b>&amp;`;
export const UI = 'http://127.0.0.1:8233';
export const DEV_TOKEN = `tgd_${randomBytes(16).toString('hex')}`;
export const [OLD_KEY, NEW_KEY] = ['old', 'new'].map((id) => `${id}:${randomBytes(32).toString('base64')}`);
const ACCOUNTS = {
  lead: { email: 'finance-lead@example.com', email_verified: true, name: 'any', groups: ['finance'] },
  both: { email: 'on-call@example.com', email_verified: true, groups: ['finance', 'sre'] },
  unverified: { email: 'finance-lead@example.com', email_verified: false, groups: ['finance'] },
  outsider: { email: 'outsider@example.com', email_verified: true, groups: ['sales'] },
};

export let stack: Stack, service, browser, provider, second, lead, operator;
export const previews = new Map();
const faults: string[] = [];
const contexts = [];
let serial = 0;
export const newInvoice = () => `INV-${++serial}`;

/** Another gateway of the same deployment. */
export function startGatewayWith(settings: object, { port = 0, worker = false } = {}) {
  return startToolgate(
    { ...stack.settings, ...settings },
    { worker, gateway: { port }, log: pino({ level: 'silent' }) },
  );
}

export async function newPage() {
  const context = await browser.newContext();
  contexts.push(context);
  const page = await context.newPage();
  page.setDefaultTimeout(45_000);
  page.on('pageerror', (error) => faults.push(error.message));
  page.on(
    'console',
    (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()),
  );
  return page;
}

export async function enterKey(page, token: string) {
  await page.getByLabel('Approver or operator key').fill(token);
  await press(page, 'Sign in');
}

export async function signedIn(name: string, kind = 'approver', groups = ['finance'], roles?: string[]) {
  const [page, key] = await Promise.all([newPage(), stack.admin.createKey({ name, kind, groups, roles })]);
  await page.goto(stack.url);
  await enterKey(page, key.token);
  await page.getByRole('heading', { name: 'Inbox' }).waitFor();
  return Object.assign(page, { key });
}

export async function open(page, hash = '#/') {
  await page.goto('about:blank');
  await page.goto(`${stack.url}/${hash}`);
}

export async function pending(
  tool = 'credit_invoice',
  { preview = undefined, args = {}, reason = undefined } = {},
) {
  const session = await stack.session({ agent: 'billing' });
  const invoice = newInvoice();
  previews.set(invoice, preview);
  const sent = tool === 'configure' ? args : { invoice_id: invoice, cents: 500, ...args };
  const call = await session.call(tool, sent, { reason });
  expect(call.status).toBe('pending_approval');
  return { ...call, invoice, sessionOf: session };
}

export const cardOf = (page, call) => page.locator(`[data-call="${call.id}"]`);
export const press = (within, name: string) => within.getByRole('button', { name, exact: true }).click();
export const shows = (locator, text: string) =>
  eventually(async () => (expect(await locator.innerText()).toContain(text), true), 30_000);
export const ran = (call) => service.sent('echo', call).map(({ body }) => body);
export const statusOf = async (call) => (await stack.operator.get(call.id)).status;

const AXE = readFileSync(join(ROOT, 'node_modules/axe-core/axe.min.js'), 'utf8');
const VIEWS = [
  [390, 'dark'],
  [1100, 'light'],
  [390, 'light'],
  [1100, 'dark'],
];

/**
 * Fails on any violation that axe-core finds, at phone and desktop width. `SCREENSHOTS=folder` does so in light and
 * dark at both, and saves each.
 */
export async function screenshot(page, name: string) {
  const folder = process.env.SCREENSHOTS;
  const size = page.viewportSize();
  if (!(await page.evaluate('Boolean(window.axe)'))) await page.evaluate(AXE);
  for (const [width, colorScheme] of folder ? VIEWS : VIEWS.slice(0, 2)) {
    await page.setViewportSize({ width, height: 640 });
    await page.emulateMedia({ colorScheme });
    if (folder)
      await page.screenshot({ path: join(folder, `${name}-${width}-${colorScheme}.png`), fullPage: true });
    const violations =
      await page.evaluate(`axe.run({ preload: false, resultTypes: ['violations'] }).then((found) =>
      found.violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => id + ': ' + html.slice(0, 120))))`);
    faults.push(...violations.map((violation) => `${name} at ${width}, ${colorScheme}: ${violation}`));
  }
  await page.emulateMedia({ colorScheme: null });
  await page.setViewportSize(size);
}

/** Signs in without a browser, and returns a function that sends requests with the cookie. */
export async function cookieFor(token: string, url = stack.url) {
  const options = { method: 'POST', headers: { 'x-csrf-token': 'none' }, body: JSON.stringify({ token }) };
  const response = await fetch(`${url}/console/sign-in`, options);
  const [setCookie = ''] = response.headers.getSetCookie();
  const cookie = setCookie.split(';')[0];
  const me = async (at = url) => (await (await fetch(`${at}/console/me`, { headers: { cookie } })).json()).me;
  const csrf = (await me())?.csrf_token;
  const post = (path: string, body = {}, headers: object = { 'x-csrf-token': csrf }) =>
    fetch(url + path, { method: 'POST', headers: { cookie, ...headers }, body: JSON.stringify(body) });
  return { status: response.status, setCookie, cookie, csrf, me, post };
}

beforeAll(async () => {
  service = await startService({
    echo: ({ body }) => body,
    preview: ({ body }) => previews.get(body.invoice_id) ?? { affected: 1 },
    void: () => ({}),
    order: () => ({ paid_cents: 30000, card: { last4: '4242' }, private_note: 'never shown' }),
    silence: () => undefined,
  });
  const port = await choosePort('the second gateway');
  const publicUrl = `http://127.0.0.1:${port}`;
  [stack, browser, provider] = await Promise.all([
    startStack(MANIFEST, { env: { URL: service.url }, temporal: { uiUrl: UI, codecKeys: OLD_KEY } }),
    launchBrowser(),
    startIdentityProvider(`${publicUrl}/console/oidc/callback`, ACCOUNTS),
  ]);
  const env = {
    TOOLGATE_OIDC_ISSUER: provider.issuer,
    TOOLGATE_OIDC_CLIENT_ID: OIDC_CLIENT.id,
    TOOLGATE_OIDC_CLIENT_SECRET: OIDC_CLIENT.secret,
    TOOLGATE_OIDC_APPROVER_GROUPS: 'finance, legal',
    TOOLGATE_OIDC_OPERATOR_GROUPS: 'sre',
  };
  second = await startGatewayWith(
    { publicUrl, oidc: oidcFromEnv(env, publicUrl), devSignInToken: DEV_TOKEN },
    { port },
  );
  [lead, operator] = await Promise.all([signedIn('finance-lead'), signedIn('on-call', 'operator')]);
  contexts.length = 0;
}, 180_000);

afterEach(async () => {
  await Promise.all(contexts.splice(0).map((context) => context.close()));
  await Promise.all([lead, operator].map((page) => page?.goto('about:blank')));
  for (const call of (await stack.operator.request('listApprovals', {})).calls)
    await stack.operator.cancel(call.id).catch(() => undefined);
  expect(faults.splice(0)).toEqual([]);
});

afterAll(async () => {
  await browser?.close();
  await Promise.all([second?.stop(), stack?.stop(), service?.stop(), provider?.stop()]);
});
