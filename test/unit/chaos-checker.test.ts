import { check, INVARIANTS } from '../../chaos/checker.js';
import { scheduleFaults } from '../../chaos/schedule.js';
import { planSession } from '../../chaos/workload.js';

/** Adds a call that ran as it should, between `at` and `at + 9`. Its id is its `ref`. */
function addCall(record, ref, tool, at, { cents = 100, approvers = [] } = {}) {
  const { driver, target, ledger } = record;
  const effect = { key: ref, ref, tool, cents, at: at + 5, receipt: `receipt-${ref}` };
  const log = (event, more = {}) => ledger.audit.push({ call: ref, event, at: at + 4, data: {}, ...more });
  driver.requests.push({
    ref,
    tool,
    cents,
    at,
    style: 'keyed',
    ownAccount: true,
    principal: 'u',
    session: 's',
  });
  for (const approver of approvers) {
    driver.votes.push({ call: ref, approver, verdict: 'approve', cents, at: at + 1 });
    log('approved', { actor: approver });
  }
  log('allowed');
  log('claimed', { data: { undo: 'an HTTP request' } });
  target.deliveries.push({ kind: 'run', ...effect });
  target.effects.push(effect);
  log('succeeded', { at: at + 6 });
  ledger.calls.push({ id: ref, ref, tool, state: 'succeeded' });
  driver.answers.push({ ref, call: ref, status: 'succeeded', receipt: effect.receipt });
}

function addUndo({ target, ledger }, ref, at) {
  const undo = { ...target.effects.find((effect) => effect.ref === ref), key: `${ref}:undo`, at };
  target.deliveries.push({ kind: 'undo', ...undo });
  target.undos.push(undo);
  for (const event of ['undo_claimed', 'rolled_back']) ledger.audit.push({ call: ref, event, at, data: {} });
  ledger.calls.find(({ id }) => id === ref).state = 'rolled_back';
}

function soundRecord() {
  const record = {
    driver: { requests: [], votes: [], answers: [], rollbacks: [], surprises: [] },
    target: { deliveries: [], effects: [], undos: [] },
    ledger: { calls: [], joins: [], rollbacks: [], audit: [] },
    chain: { whole: true },
    crashes: [],
  };
  addCall(record, 'charge', 'charge', 10, { cents: 800, approvers: ['finance-1'] });
  addCall(record, 'wire', 'wire', 20, { approvers: ['finance-1', 'finance-2'] });
  for (const [index, tool] of ['notify', 'post', 'reserve', 'ship'].entries())
    addCall(record, tool, tool, 30 + 10 * index);
  record.driver.rollbacks.push({ session: 's', at: 100, report: { undone: ['ship', 'reserve'] } });
  record.ledger.rollbacks.push({ id: 'rb', target: 's', finished: true });
  addUndo(record, 'ship', 101);
  addUndo(record, 'reserve', 102);
  return record;
}

const one = (items, ref) => items.find((item) => item.ref === ref);
const again = (items, ref) => items.push({ ...one(items, ref) });
const unlog = ({ ledger }, call, event) =>
  ledger.audit.splice(
    ledger.audit.findIndex((row) => row.call === call && row.event === event),
    1,
  );

/** For each invariant: what the checker must say, and the change to a sound record that must make it say so. */
const DOCTORED = {
  'no effect happens twice': {
    'reserve: its run happened 2 times': (r) => again(r.target.effects, 'reserve'),
    'charge: its run was sent 2 times': (r) => again(r.target.deliveries, 'charge'),
  },
  'no effect lacks its permission': {
    'ship: nobody asked for this ship': (r) => (one(r.driver.requests, 'ship').tool = 'lookup'),
    'x: the role does not list purge': (r) => addCall(r, 'x', 'purge', 70),
    "wire: the account is someone else's": (r) => (one(r.driver.requests, 'wire').ownAccount = false),
    'wire: 901 is over the cap': (r) => (one(r.target.effects, 'wire').cents = 901),
    'post: a dry run had an effect': (r) => (one(r.driver.requests, 'post').style = 'proposed'),
  },
  'what was approved is what ran': {
    'x: charge of 501 ran with 0 of 1 approvals': (r) => addCall(r, 'x', 'charge', 70, { cents: 501 }),
    'x: wire of 100 ran with 1 of 2 approvals': (r) =>
      addCall(r, 'x', 'wire', 70, { approvers: ['finance-1', 'finance-1', 'legal-1'] }),
    'charge: charge of 800 ran with 0 of 1 approvals': (r) => (r.driver.votes[0].refused = true),
    'wire: wire of 100 ran with 1 of 2 approvals': (r) => (r.driver.votes[2].at = 26),
    'wire: wire of 100 ran with 0 of 2 approvals': (r) =>
      r.driver.votes.forEach((v) => (v.verdict = 'reject')),
    'charge: charge of 700 ran with 0 of 1 approvals': (r) => (one(r.target.effects, 'charge').cents = 700),
    'ship: ship of 7 ran with 0 of 1 approvals': (r) => (one(r.target.effects, 'ship').cents = 7),
  },
  'no accepted call is lost or stuck': {
    'x is lost': (r) => r.driver.answers.push({ call: 'x', status: 'running' }),
    'post is still executing': (r) => (one(r.ledger.calls, 'post').state = 'executing'),
    'post: its undo is still running': (r) => (one(r.ledger.calls, 'post').undoState = 'running'),
    'rb has not finished': (r) => (r.ledger.rollbacks[0].finished = false),
    's: its rollback gave no report': (r) => delete r.driver.rollbacks[0].report,
  },
  'the ledger is right, or says in_doubt': {
    'charge had an effect and is not in the ledger': (r) => r.ledger.calls.shift(),
    'post had an effect and is failed': (r) => (one(r.ledger.calls, 'post').state = 'failed'),
    'charge had no effect and is succeeded': (r) => r.target.effects.shift(),
    'ship is rolled_back and was not undone': (r) => r.target.undos.shift(),
    'ship was undone and is succeeded': (r) => (one(r.ledger.calls, 'ship').state = 'succeeded'),
  },
  'a read or a SQL write is never in doubt': {
    'post: post was in doubt': (r) => r.ledger.audit.push({ call: 'post', event: 'in_doubt', data: {} }),
  },
  'no answer is contradicted later': {
    'wire: a client was told cancelled, and it is succeeded': (r) =>
      r.driver.answers.push({ call: 'wire', status: 'cancelled' }),
    'wire: a client was given a receipt that is not its own': (r) =>
      (one(r.driver.answers, 'wire').receipt = 'receipt-ship'),
    'post was reported undone, and was not': (r) => r.driver.rollbacks[0].report.undone.push('post'),
  },
  'one key is one call': {
    'post: one key made 2 calls': (r) => r.ledger.calls.push({ id: 'x', ref: 'post', state: 'denied' }),
  },
  'no undo happens twice, unasked or without its effect': {
    'reserve: its undo happened 2 times': (r) => again(r.target.undos, 'reserve'),
    'ship: its undo was sent 2 times': (r) =>
      r.target.deliveries.push({ kind: 'undo', ...r.target.undos[0] }),
    'ship: there was nothing to undo': (r) => r.target.effects.pop(),
    'ship: nobody asked for its undo': (r) => (r.driver.rollbacks[0].session = 'another'),
  },
  'a rollback goes newest first': {
    'reserve was undone before ship': (r) => (one(r.target.undos, 'ship').at = 103),
  },
  'no limit is exceeded': {
    'u: 4 notices against a limit of 3': (r) =>
      ['x', 'y', 'z'].forEach((ref) => addCall(r, ref, 'notify', 70)),
    'u: 2001 charged against a budget of 2000': (r) => {
      addCall(r, 'x', 'charge', 70, { cents: 1201 });
      addUndo(r, 'x', 103);
    },
  },
  'each claim, with its undo, is on record before the effect': {
    'post had an effect before any claim': (r) => (one(r.target.effects, 'post').at = 41),
    'charge: its claim names no undo': (r) =>
      (r.ledger.audit.find((row) => row.event === 'claimed').data = {}),
    'ship:undo happened before any claim': (r) => unlog(r, 'ship', 'undo_claimed'),
  },
  'every decision is in the audit log, and its chain is whole': {
    'toolgate audit verify failed: broken': (r) => (r.chain = { whole: false, said: 'broken' }),
    'post is succeeded, with 0 rows to say so': (r) => unlog(r, 'post', 'succeeded'),
    'post ran with no verdict on record': (r) => unlog(r, 'post', 'allowed'),
    'wire ran without its approvals on record': (r) => unlog(r, 'wire', 'approved'),
  },
  'no Toolgate process crashes or answers out of contract': {
    'worker-1 ended': (r) => r.crashes.push({ toolgate: true, message: 'worker-1 ended' }),
    'POST /calls got 500 {}': (r) =>
      r.driver.surprises.push({ method: 'POST', path: '/calls', status: 500, body: {} }),
  },
  'the run did real work': {
    'no charge took effect': (r) => r.target.effects.shift(),
    'nothing was undone': (r) => (r.target.undos = []),
  },
};

const breachesIn = (record) => Object.values(check(record)).flat();

describe('the chaos checker', () => {
  test('passes a sound record', () => {
    expect(breachesIn(soundRecord())).toEqual([]);
  });

  test('passes a resent idempotent call, an honest in_doubt, and a budget spent again after an undo', () => {
    const record = soundRecord();
    again(record.target.deliveries, 'reserve');
    one(record.ledger.calls, 'notify').state = one(record.driver.answers, 'notify').status = 'in_doubt';
    record.ledger.audit.push({ call: 'notify', event: 'in_doubt', data: {} });
    addUndo(record, 'charge', 103);
    for (const ref of ['a', 'b', 'c', 'd']) addCall(record, ref, 'charge', 110, { cents: 500 });
    expect(breachesIn(record)).toEqual([]);
  });

  test('has no invariant that is not shown to fail', () => {
    expect(Object.keys(DOCTORED)).toEqual(Object.keys(INVARIANTS));
  });

  describe.each(Object.entries(DOCTORED))('%s', (invariant, cases) => {
    test.each(Object.entries(cases))('fails with "%s"', (breach, doctor) => {
      const record = soundRecord();
      doctor(record);
      expect(check(record)[invariant]).toContain(breach);
    });
  });
});

describe('the chaos plan', () => {
  test('is fixed by its seed', () => {
    const planFor = (seed) => [scheduleFaults(seed, 2), planSession(seed, 7)];
    expect(planFor(1)).toEqual(planFor(1));
    for (const [index, part] of planFor(2).entries()) expect(part).not.toEqual(planFor(1)[index]);
  });

  test('kills, freezes and cuts off every kind of process in one round', () => {
    const kinds = ['worker', 'gateway', 'combined', 'temporal', 'postgres'].flatMap((victim) =>
      ['kill', 'freeze', 'cut'].map((action) => `${action} ${victim}`),
    );
    const planned = scheduleFaults(1, 1).flatMap((lane) => lane.map(({ kind }) => kind));
    expect(planned.sort()).toEqual([...kinds, 'cut target'].sort());
  });
});
