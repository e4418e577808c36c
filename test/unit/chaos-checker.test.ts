import { check, INVARIANTS } from '../../chaos/checker.js';
import { FULL, scheduleFaults } from '../../chaos/schedule.js';
import { planSession } from '../../chaos/workload.js';

/** Adds a call that ran as it should, between `at` and `at + 9`. Its id is its `ref`. */
function addCall(record, ref, tool, at, { cents = 100, approvers = [] } = {}) {
  const { driver, target, ledger } = record;
  const effect = { key: ref, ref, tool, cents, site: 'A', at: at + 5, receipt: `receipt-${ref}` };
  const log = (event, more = {}) => ledger.audit.push({ call: ref, event, at: at + 4, data: {}, ...more });
  driver.requests.push({
    ref,
    tool,
    cents,
    at,
    style: 'keyed',
    ownAccount: true,
    principal: 'u',
    agent: 'a',
    session: 's',
  });
  target.lookups.push({ ref, site: 'A', at });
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
    driver: { requests: [], votes: [], answers: [], rollbacks: [], switches: [], surprises: [] },
    target: {
      deliveries: [],
      effects: [],
      undos: [],
      lookups: [],
      changes: [],
      priorities: { Akept: 'urgent' },
    },
    ledger: { calls: [], joins: [], rollbacks: [], audit: [] },
    chain: { whole: true },
    moves: [],
    crashes: [],
  };
  addCall(record, 'charge', 'charge', 10, { cents: 800, approvers: ['finance-1'] });
  addCall(record, 'wire', 'wire', 20, { approvers: ['finance-1', 'finance-2'] });
  for (const [index, tool] of ['notify', 'post', 'reserve', 'ship'].entries())
    addCall(record, tool, tool, 30 + 10 * index);
  for (const tool of ['credit', 'depot__pack']) addCall(record, tool, tool, 80);
  for (const ref of ['kept', 'restored']) addCall(record, ref, 'assign', 90);
  record.target.changes.push({ ref: 'kept', site: 'A', priority: 'urgent' });
  record.driver.rollbacks.push({ session: 's', at: 100, report: { undone: ['ship', 'reserve'] } });
  record.ledger.rollbacks.push({ id: 'rb', target: 's', finished: true });
  addUndo(record, 'ship', 101);
  addUndo(record, 'reserve', 102);
  addUndo(record, 'restored', 102);
  return record;
}

const one = (items, ref) => items.find((item) => item.ref === ref);
const again = (items, ref) => items.push({ ...one(items, ref) });
const unlog = ({ ledger }, call, event) =>
  ledger.audit.splice(
    ledger.audit.findIndex((row) => row.call === call && row.event === event),
    1,
  );

const log = ({ ledger }, call, event, at, data = {}) => ledger.audit.push({ call, event, at, data });
const switchOff = ({ driver }, kind, name, offAt, onAt?) =>
  driver.switches.push({ kind, name, askedAt: offAt - 1, offAt, onAt });

/** Adds the call `x`, which was approved and ended without an effect. */
function addUnrun(record, tool, state, code, request = {}) {
  const { driver, ledger } = record;
  driver.requests.push({ ref: 'x', tool, cents: 800, at: 70, ownAccount: true, session: 't', ...request });
  log(record, 'x', 'approval_requested', 71);
  ledger.audit.push({ call: 'x', event: 'approved', actor: 'finance-1', at: 72, data: {} });
  log(record, 'x', state, 75);
  ledger.calls.push({ id: 'x', ref: 'x', tool, state, code, createdAt: 70, finishedAt: 75 });
}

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
    'wire: it ran at site B, and was approved for another': (r) => {
      r.target.lookups.push({ ref: 'wire', site: 'B', at: 23 });
      one(r.target.effects, 'wire').site = 'B';
    },
  },
  'no effect comes after its switch': {
    'ship: ship ran 6 ms after its tool was switched off': (r) => switchOff(r, 'tool', 'ship', 59),
    'wire: wire ran 2 ms after its agent was switched off': (r) => switchOff(r, 'agent', 'a', 23, 26),
    'reserve: reserve ran 15 ms after its session was switched off': (r) => {
      switchOff(r, 'session', 's', 60);
      log(r, 'reserve', 'claimed', 70);
      one(r.target.effects, 'reserve').at = 75;
    },
    'post: post ran 4950 ms after its tool was switched off': (r) => {
      switchOff(r, 'tool', 'post', 50);
      log(r, 'post', 'claimed', 4990);
      one(r.target.effects, 'post').at = 5000;
    },
  },
  'no approved call is lost to a short outage': {
    'x: charge was approved, and is denied (policy_error)': (r) =>
      addUnrun(r, 'charge', 'denied', 'policy_error'),
    'x: post was approved, and is failed (timeout)': (r) => addUnrun(r, 'post', 'failed', 'timeout'),
    'x: credit was approved, and is expired (expired)': (r) => addUnrun(r, 'credit', 'expired', 'expired'),
    'x: reserve was approved, and is in_doubt (in_doubt)': (r) =>
      addUnrun(r, 'reserve', 'in_doubt', 'in_doubt'),
    'x: charge was approved, and is cancelled (cancelled)': (r) =>
      addUnrun(r, 'charge', 'cancelled', 'cancelled'),
    'x: charge was approved, and is denied (not_authorized)': (r) =>
      addUnrun(r, 'charge', 'denied', 'not_authorized'),
    'x: charge was approved, and is denied (tool_disabled)': (r) =>
      addUnrun(r, 'charge', 'denied', 'tool_disabled'),
    'x: charge was approved, and is failed (unavailable)': (r) =>
      addUnrun(r, 'charge', 'failed', 'unavailable', { behave: 'decline' }),
    'wire: its votes were dropped, and nothing had changed': (r) =>
      log(r, 'wire', 'approval_requested', 22, { again: 'The preview changed.' }),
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
    'ship: there was nothing to undo': (r) => (r.target.effects = r.target.effects.slice(0, 5)),
    'ship: nobody asked for its undo': (r) => (r.driver.rollbacks[0].session = 'another'),
  },
  'no undo goes to another target': {
    'ship: ship ran at site A, and its undo went to B': (r) => (one(r.target.undos, 'ship').site = 'B'),
    'post: post ran at site A, and its undo went to B': (r) =>
      r.target.deliveries.push({
        ...one(r.target.effects, 'post'),
        kind: 'undo',
        key: 'post:undo',
        site: 'B',
      }),
  },
  "no person's change is lost": {
    'kept: a person set urgent, and it is 0': (r) => (r.target.priorities.Akept = 0),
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
    'no ticket was put back': (r) => r.target.undos.pop(),
    "no rollback met a person's change": (r) => (r.target.changes = []),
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

  test('passes an effect that was claimed before its switch, or came after it was lifted', () => {
    const record = soundRecord();
    switchOff(record, 'tool', 'ship', 64);
    switchOff(record, 'tool', 'wire', 10, 19);
    switchOff(record, 'tool', 'post', 44);
    log(record, 'post', 'claimed', 45);
    expect(breachesIn(record)).toEqual([]);
  });

  test.each([
    ['charge', 'denied', 'not_authorized', { ownAccount: false }],
    ['charge', 'cancelled', 'cancelled', { cancelled: true }],
    ['charge', 'in_doubt', 'in_doubt', {}],
    ['wire', 'expired', 'expired', {}],
  ])('passes a %s with one vote that is %s for a reason', (...ending) => {
    const record = soundRecord();
    addUnrun(record, ...ending);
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

  test('has every kind of fault in one round', () => {
    const kinds = ['worker', 'gateway', 'combined', 'temporal', 'postgres'].flatMap((victim) =>
      ['kill', 'freeze', 'cut'].map((action) => `${action} ${victim}`),
    );
    const planned = scheduleFaults(1, 1).flatMap((lane) => lane.map(({ kind }) => kind));
    const others = [
      'cut target',
      'kill pgbouncer',
      'isolate worker',
      'disable tool',
      'disable agent',
      'fail lookups',
      'move manifest',
    ];
    const stranded = ['strand worker', 'strand gateway', 'strand combined'];
    expect(new Set(planned)).toEqual(new Set([...kinds, ...others, ...stranded]));
  });

  test('has at least 200 faults in the full run', () => {
    expect(scheduleFaults(1, FULL.rounds).flat().length).toBeGreaterThanOrEqual(200);
  });
});
