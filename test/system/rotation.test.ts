import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import pino from 'pino';
import { connect } from '../../src/client/index.js';
import { settingsFromEnv } from '../../src/config/settings.js';
import { openNote, sealNote } from '../../src/operations/accounts/notes.js';
import { startToolgate } from '../../src/runtime/start.js';
import { hashOfRow, proofOf } from '../../src/store/audit/log.js';
import { checkRange } from '../../src/store/audit/verify.js';
import { Keyring, newId } from '../../src/store/keyring.js';
import { STAGES } from '../../src/store/prune.js';
import { rotateSecret } from '../../src/store/secret/rotate.js';
import { SEALED_COLUMNS } from '../../src/store/secret/sealed-columns.js';
import { openStore } from '../../src/store/store.js';
import { project, toolgate } from '../support/project.js';
import { eventually, startService } from '../support/service.js';
import { startStack } from '../support/stack.js';

const MANIFEST = `
version: 1
module: tools.js
roles: { agent: ['*'] }
delegation: { rules: [{ to: writer, action: require_approval }] }
facts:
  ticket: { http: { url: '\${URL}/ticket' } }
tools:
  - &set
    name: set
    secrets: [minted]
    run: { http: { url: '\${URL}/act', headers: { key: '{secrets.minted}' }, result: 'body.shown' } }
    undo: { http: { url: '\${URL}/undo', body: "{'priority': ticket.priority, 'receipt': result.receipt}" } }
  - { <<: *set, name: gated, requires_approval: true, arguments: { n: { type: integer } } }
`;
const MODULE = `
import { defineSecret } from 'toolgate';
export const minted = defineSecret({ name: 'minted', mint: () => ({ value: 'minted-' + crypto.randomUUID() }) });
`;

const log = pino({ level: 'silent' });
const newSecret = () => randomBytes(32).toString('hex');

async function signIn(url, token) {
  const options = { method: 'POST', headers: { 'x-csrf-token': 'none' }, body: JSON.stringify({ token }) };
  const [cookie] = (await fetch(`${url}/console/sign-in`, options)).headers.getSetCookie()[0].split(';');
  return async (at) => (await (await fetch(`${at}/console/me`, { headers: { cookie } })).json()).me?.name;
}

async function exportFrom(operator, after?) {
  const [rows, pages] = [[], operator.exportAudit({ after })];
  for (let page = await pages.next(); ; page = await pages.next()) {
    if (page.done) return { rows, resume: page.value };
    rows.push(page.value);
  }
}

test('a fleet changes its secret and its admin token one process at a time, with calls in flight', async () => {
  const service = await startService({
    ticket: () => ({ priority: 'low' }),
    act: () => ({ shown: 'ok', receipt: 'r-1' }),
    undo: () => ({}),
  });
  // It outlasts the first process.
  const dir = project({ 'toolgate.yaml': MANIFEST, 'tools.js': MODULE });
  const old = await startStack('', {
    settings: { config: join(dir, 'toolgate.yaml') },
    env: { URL: service.url },
  });
  const { secret: oldSecret, adminToken: oldToken } = old.settings;
  const newToken = `admin-${newSecret()}`;
  const newOnly = { ...old.processEnv, TOOLGATE_SECRET: newSecret(), TOOLGATE_ADMIN_TOKEN: newToken };
  const both = { ...newOnly, TOOLGATE_SECRET_PREVIOUS: oldSecret, TOOLGATE_ADMIN_TOKEN_PREVIOUS: oldToken };
  const started = [];
  const start = async (env, worker = false) => {
    const settings = settingsFromEnv(old.settings.config, env);
    const running = await startToolgate(settings, { worker, gateway: { port: 0 }, log });
    started.push(running);
    return { ...running, http: connect(running.url) };
  };
  const rotate = (env) => toolgate(['rotate', '--json'], { env });
  try {
    const session = await old.session();
    const approver = (await old.admin.createKey({ name: 'lead', kind: 'approver' })).token;
    const effect = await session.call('set');
    const [waiting, voted] = [await session.call('gated', { n: 1 }), await session.call('gated', { n: 2 })];
    const child = await session.delegate({ agent: 'writer' });
    await old.http.approver(approver).approve(child.handoff);
    const checkpoint = await old.operator.checkpoint();
    const exported = await exportFrom(old.operator);
    const lead = await signIn(old.url, approver);
    await expect(start(newOnly)).rejects.toThrow(/not the one that this database uses.*SECRET_PREVIOUS/);

    // The only worker has only the old secret, and the gateway has both.
    const mixed = await start(both);
    const asked = await mixed.http.session(session.token).call('gated', { n: 3 });
    expect((await mixed.http.approver(approver).approve(asked)).status).toBe('succeeded');
    for (const token of [oldToken, newToken]) expect(await mixed.http.admin(token).keys()).toHaveLength(1);
    const [oldAdmin, newAdmin] = [await signIn(mixed.url, oldToken), await signIn(mixed.url, newToken)];
    expect([await oldAdmin(old.url), await lead(mixed.url)]).toEqual(['admin', 'lead']);
    expect(await rotate(both)).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/Nothing was changed.*do not have the new TOOLGATE_SECRET.*pid/),
    });
    expect((await session.call('set')).status).toBe('succeeded');

    // With no worker, a call and a vote stay in Temporal with proofs of the old secret.
    await old.stop();
    const mine = mixed.http.session(session.token);
    const queued = await mine.request('startCall', { tool: 'set', args: {}, wait: '1ms' });
    const voting = mixed.http.approver(approver).approve(voted);
    voting.catch(() => undefined);
    const history = (id) => mixed.gate.workflows.client.workflow.getHandle(id).fetchHistory();
    await eventually(async () =>
      (await history(voted.id)).events.some((event) => event.workflowExecutionSignaledEventAttributes),
    );
    const runs = async () =>
      Promise.all(
        [waiting, voted, queued].map(
          async ({ id }) => (await mixed.gate.workflows.client.workflow.getHandle(id).describe()).runId,
        ),
      );
    const runsBefore = await runs();

    const rotated = await rotate(both);
    expect([rotated.code, JSON.parse(rotated.stdout)]).toEqual([
      0,
      { old_secret_can_go: true, resealed: 10, unreadable: [], handoff_sessions: [child.id] },
    ]);
    await expect(start(old.processEnv)).rejects.toThrow(/not the one that this database uses/);

    const last = await start(newOnly, true);
    const operator = last.http.operator(newToken);
    expect((await last.http.approver(approver).approve(waiting)).status).toBe('succeeded');
    for (const { id } of [voted, queued])
      await eventually(async () => (await mine.get(id)).status === 'succeeded');
    expect(await runs()).toEqual(runsBefore);
    expect((await mine.call('set')).status).toBe('succeeded');
    expect(service.sent('act')).toHaveLength(7);
    expect(new Set(service.sent('act').map(({ headers }) => headers.key)).size).toBe(1);
    expect((await operator.rollback({ call: effect.id })).undone).toEqual([effect.id]);
    expect(service.sent('undo').map(({ body }) => body)).toEqual([{ priority: 'low', receipt: 'r-1' }]);
    expect(await last.http.session(child.token).tools()).toHaveLength(2);

    expect(await operator.verifyAudit({ checkpoint })).toMatchObject({ ok: true });
    const events = (await exportFrom(operator, exported.resume)).rows.map(({ event }) => event);
    expect(events.filter((event) => event === 'secret_rotated')).toHaveLength(1);
    expect(events).not.toContain('session_created');
    await expect(last.http.admin(oldToken).keys()).rejects.toMatchObject({ status: 401 });
    expect(await Promise.all([lead, newAdmin, oldAdmin].map((who) => who(last.url)))).toEqual([
      'lead',
      'admin',
      undefined,
    ]);

    const leaked = new Keyring(oldSecret);
    for (const { table, column, context } of SEALED_COLUMNS) {
      const text = `select ${column} as sealed, ${context} as context from ${table} where ${column} is not null`;
      for (const row of await last.gate.store.query(text))
        expect(() => leaked.open(row.sealed, row.context)).toThrow(/another TOOLGATE_SECRET/);
    }
    const { id } = await mine.call('gated', { n: 4 });
    const forged = last.gate.workflows.client.workflow.execute('toolCall', {
      workflowId: `forged-${id}`,
      taskQueue: last.gate.workflows.taskQueue,
      args: [{ id, subject: 'gated', proof: leaked.sign('proof', id) }],
    });
    await expect(forged).rejects.toMatchObject({ cause: { type: 'BadProof' } });
  } finally {
    await Promise.all(started.map((running) => running.stop()));
    await Promise.all([old.stop(), service.stop()]);
    rmSync(dir, { recursive: true });
  }
});

describe('the store', () => {
  /** A database of its own, and processes on it. */
  function database() {
    const schema = `t_${randomBytes(6).toString('hex')}`;
    const stores = [];
    const open = async (secret, previousSecret?) => {
      const store = await openStore({
        databaseUrl: process.env.TEST_DATABASE_URL,
        schema,
        secret,
        previousSecret,
        log,
      });
      stores.push(store);
      return store;
    };
    return { schema, open, close: () => Promise.allSettled(stores.map((store) => store.close())) };
  }
  const scenario = (name, run) =>
    test.concurrent(name, async () => {
      const db = database();
      await run(db, newSecret(), newSecret()).finally(db.close);
    });
  /** A process that `rotate` cannot see and that hears nothing, as when it is frozen. */
  const stalled = async (store) => (await store.secret.stop(), store);
  const write = (store, times = 1) =>
    Promise.all(
      Array.from({ length: times }, () => store.transact(async (tx) => tx.audit({ event: 'noted' }))),
    );
  const problems = async (store) =>
    (await Promise.all(Array.from({ length: 64 }, (_, lane) => checkRange(store, lane))))
      .flatMap((range) => range.problems)
      .map(({ kind }) => kind);
  const keep = (store, id, sealed = store.keyring.seal('value', id)) =>
    store.query(`insert into minted_secrets values ($1, 's', 'n', $2, now())`, [id, sealed]);

  scenario('keeps its log whole through two rotations under load', async ({ open }, first, second) => {
    const third = newSecret();
    await (await open(first)).close();
    for (const [next, previous] of [
      [second, first],
      [third, second],
    ]) {
      const [busy, rotating, rival] = [
        await open(next, previous),
        await open(next, previous),
        await open(next, previous),
      ];
      let writing = true;
      const load = (async () => {
        while (writing) await write(busy, 4);
      })();
      await write(busy, 20);
      await Promise.all([rotateSecret(rotating), rotateSecret(rival)]).finally(() => (writing = false));
      await load;
      await write(busy, 20);
      await Promise.all([busy, rotating, rival].map((store) => store.close()));
    }
    const last = await open(third);
    expect(await problems(last)).toEqual([]);
    expect(await last.query(`select 1 from audit where event = 'secret_rotated'`)).toHaveLength(2);
    await expect(open(first, third)).rejects.toThrow(/TOOLGATE_SECRET has been retired/);
  });

  scenario('loses nothing to processes that missed the rotation', async ({ open }, old, next) => {
    const [behind, unaware] = [await stalled(await open(old)), await stalled(await open(next, old))];
    await rotateSecret(await open(next, old));
    await write(unaware, 10);
    await keep(unaware, 'sec_late');
    await expect(write(behind)).rejects.toThrow(/not the one that this database uses/);
    // As 0.1.0 moves a head.
    const proof = proofOf({ keys: behind.keyring.current }, 'head', 0, { seq: '1', hash: 'h' });
    await expect(behind.query('update audit_lanes set proof = $1 where lane = 0', [proof])).rejects.toThrow(
      /toolgate_secret/,
    );
    await behind.secret.look().catch(() => undefined);
    await expect(behind.secret.lost).rejects.toThrow(/not the one that this database uses/);
    await expect(behind.check()).rejects.toThrow(/not the one that this database uses/);

    const last = await open(next);
    const [{ sealed }] = await last.query('select sealed from minted_secrets');
    expect([last.keyring.open(sealed, 'sec_late'), await problems(last)]).toEqual(['value', []]);
    const note = sealNote({ store: unaware }, 'identified', { account: 'a', browser: 'b' });
    expect(() => openNote({ store: last }, 'identified', note)).toThrow(/Open the link/);
  });

  scenario(
    'is pruned before and after a rotation, and has no sealed column unlisted',
    async ({ open, schema }, old, next) => {
      const prune = async (store) => {
        await store.query('update tallied t set seq = (select seq from audit_lanes where lane = t.lane)');
        const pruning = {
          store,
          before: new Date(Date.now() + 1000),
          removed: { audit_rows: 0 },
          problems: [],
        };
        for (let after = ''; after !== undefined;) after = await STAGES.at(-1)(pruning, after);
        return [pruning.removed.audit_rows, (await store.query('select 1 from audit')).length];
      };
      await (await open(old)).close();
      const store = await open(next, old);
      await write(store, 10);
      expect(await prune(store)).toEqual([10, 0]);
      await write(store, 5);
      await rotateSecret(store);
      expect(await problems(store)).toEqual([]);
      expect([await prune(store), await problems(store)]).toEqual([[6, 0], []]);

      const named = await store.query(
        `select table_name as table, column_name as column from information_schema.columns
       where table_schema = $1 and column_name like '%sealed%'`,
        [schema],
      );
      expect(SEALED_COLUMNS).toEqual(
        expect.arrayContaining(named.map((one) => expect.objectContaining(one))),
      );
    },
  );

  scenario('finishes a rotation that was cut short, wherever that was', async ({ open }, old, next) => {
    const first = await stalled(await open(old));
    await Promise.all([keep(first, 'sec_1'), keep(first, 'sec_2'), keep(first, 'sec_3', 'damaged')]);
    const cursor = first.keyring.sign('proof', 'cursor');
    const accepted = [];
    for (const step of [/uses the new secret/, /Encrypting/]) {
      const cutShort = (line) => {
        if (step.test(line)) throw new Error('cut short');
      };
      await expect(rotateSecret(await open(next, old), cutShort)).rejects.toThrow('cut short');
      accepted.push((await open(next)).keyring.verify(cursor, 'proof', 'cursor'));
    }
    expect(accepted).toEqual([true, false]);
    const store = await open(next, old);
    const unreadable = ['minted_secrets.sealed of sec_3'];
    expect(await rotateSecret(store)).toMatchObject({ resealed: 2, unreadable });
    expect(await rotateSecret(store)).toMatchObject({ resealed: 0, unreadable });
    expect(store.keyring.verifyProof(first.keyring.sign('proof', 'x'), newId('call'), 'x')).toBe(false);
  });

  scenario(
    'finds rows rewritten with the old secret, and does not sign away a cut',
    async ({ open }, old, next) => {
      const first = await stalled(await open(old));
      await write(first, 20);
      const [cut, rewritten] = await first.query('select lane from audit_lanes where seq > 0 order by lane');
      await first.query(
        `with gone as (delete from audit where lane = $1) update audit_lanes set seq = 0, hash = '' where lane = $1`,
        [cut.lane],
      );
      const store = await open(next, old);
      await rotateSecret(store);
      const kinds = async (lane) => (await checkRange(store, lane)).problems.map(({ kind }) => kind);
      expect([(await kinds(cut.lane)).length, await kinds(rewritten.lane)]).toEqual([1, []]);

      const keys = first.keyring.current;
      const head = { seq: '0', hash: '' };
      for (const row of (await checkRange(store, rewritten.lane)).rows) {
        Object.assign(head, { seq: row.seq, hash: hashOfRow(keys, head.hash, { ...row, event: 'forged' }) });
        await store.query(`update audit set event = 'forged', hash = $3 where lane = $1 and seq = $2`, [
          row.lane,
          row.seq,
          head.hash,
        ]);
      }
      for (const secretId of [undefined, keys.id, store.keyring.current.id]) {
        await store.query('update audit_lanes set hash = $2, proof = $3, secret_id = $4 where lane = $1', [
          rewritten.lane,
          head.hash,
          proofOf({ keys, secretId }, 'head', rewritten.lane, head),
          secretId,
        ]);
        expect(await kinds(rewritten.lane)).toEqual(['cut']);
      }
    },
  );

  scenario('is left alone when `rotate` is given the wrong things', async ({ open, schema }, old, next) => {
    const store = await stalled(await open(old));
    const env = {
      DATABASE_URL: process.env.TEST_DATABASE_URL,
      TOOLGATE_SCHEMA: schema,
      TOOLGATE_SECRET: next,
    };
    const says = async (more, ...args) => {
      const { code, stderr } = await toolgate(['rotate', ...args], { env: { ...env, ...more } });
      return `${code} ${stderr}`;
    };
    expect(await says({})).toMatch(/^2 .*TOOLGATE_SECRET_PREVIOUS/);
    expect(await says({ TOOLGATE_SECRET_PREVIOUS: old, TOOLGATE_SCHEMA: 'absent' })).toMatch(
      /^1 .*no tables/,
    );
    await expect(open(next, 'short')).rejects.toThrow(/TOOLGATE_SECRET_PREVIOUS must be at least 32/);
    await expect(open(next, newSecret())).rejects.toThrow(/not the one that this database uses/);
    for (const previous of [next, old])
      await expect(rotateSecret(await open(old, previous))).rejects.toThrow(/is the secret in use/);
    await store.secret.look();
    expect(store.keyring.retired).toEqual([]);
  });
});
