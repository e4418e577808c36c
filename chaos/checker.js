// Judges a finished run. The truth is the target's record of what happened and the driver's record of what it
// sent and was told; the ledger and the audit log are what is on trial. It imports nothing from Toolgate.
import {
  BUDGET,
  CAP,
  FINANCE,
  GUARDED,
  IDEMPOTENT,
  quorumFor,
  RATE,
  RESTORING,
  SQL,
  TIMEOUT_MS,
  WRITES,
} from './rules.js';

const OPEN = ['received', 'pending_approval', 'ready', 'executing'];
const MAY_HAVE_RUN = ['succeeded', 'rolled_back', 'in_doubt', 'executing'];
/** What a status that a client was given can rightly become. Any other must stay as it is. */
const LATER = { succeeded: ['rolled_back'], in_doubt: ['succeeded', 'failed', 'rolled_back'] };
const NOT_FINAL = ['running', 'pending_approval', 'previewed'];
/** A process that is frozen or cut off can take this long to follow a change of the manifest. */
const FOLLOWS_WITHIN_MS = 120_000;

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items)
    (groups.get(keyOf(item)) ?? groups.set(keyOf(item), []).get(keyOf(item))).push(item);
  return Object.assign((key) => groups.get(key) ?? [], { all: groups });
}

const callOfUndo = ({ key }) => key.replace(/:undo$/, '');

function indexed(record) {
  const { driver, target, ledger } = record;
  const [requests, calls] = [
    groupBy(driver.requests, ({ ref }) => ref),
    groupBy(ledger.calls, ({ id }) => id),
  ];
  const joins = groupBy(ledger.joins, ({ id }) => id);
  const switches = groupBy(driver.switches, ({ kind, name }) => `${kind} ${name}`);
  return {
    ...record,
    requestOf: (ref) => requests(ref)[0],
    callOf: (id) => calls(joins(id)[0]?.call ?? id)[0],
    effectsOf: groupBy(target.effects, ({ key }) => key),
    undosOf: groupBy(target.undos, callOfUndo),
    votesOn: groupBy(driver.votes, ({ call }) => call),
    auditOf: groupBy(ledger.audit, ({ call }) => call),
    lookupsOf: groupBy(target.lookups, ({ ref }) => ref),
    deliveriesOf: groupBy(target.deliveries, ({ key }) => key),
    rollbacksOf: groupBy(driver.rollbacks, ({ session }) => session),
    switchesOver: (request = {}) =>
      ['tool', 'agent', 'session'].flatMap((kind) => switches(`${kind} ${request[kind]}`)),
  };
}

function* repeats(kind, happened, { deliveries }) {
  for (const [ref, { length }] of groupBy(happened, ({ ref }) => ref).all)
    if (length > 1) yield `${ref}: its ${kind} happened ${length} times`;
  const unsafe = deliveries.filter((one) => one.kind === kind && one.tool !== IDEMPOTENT);
  for (const [ref, { length }] of groupBy(unsafe, ({ ref }) => ref).all)
    if (length > 1) yield `${ref}: its ${kind} was sent ${length} times`;
}

/** Whether the last round of voting on a call reached its quorum. */
function wasApproved(rows, tool) {
  const round = rows.slice(
    rows.findLastIndex(({ event }) => ['approval_requested', 'edited'].includes(event)) + 1,
  );
  const approvers = new Set(round.filter(({ event }) => event === 'approved').map(({ actor }) => actor));
  return approvers.size >= quorumFor(tool, { cents: Infinity }) && approvers.size > 0;
}

/** Whether something other than an outage explains why an approved call had no effect. */
function wasStopped({ id, ref, tool, state, code, finishedAt }, evidence) {
  const { requestOf, auditOf, deliveriesOf, rollbacksOf, switchesOver } = evidence;
  const request = requestOf(ref);
  const switchedOff = switchesOver(request).some(({ askedAt }) => askedAt <= finishedAt);
  if (request.behave === 'decline' && deliveriesOf(id).length > 0) return true;
  // An attempt that went unanswered must not be repeated, unless that is safe.
  if (auditOf(id).some(({ event }) => event === 'in_doubt')) return tool !== IDEMPOTENT || switchedOff;
  if (state === 'cancelled') return request.cancelled || rollbacksOf(request.session).length > 0;
  if (code === 'not_authorized') return !request.ownAccount;
  return code === 'tool_disabled' ? switchedOff : code === 'budget_exceeded';
}

/** Each yields one line for each breach. */
export const INVARIANTS = {
  *'no effect happens twice'({ target }) {
    yield* repeats('run', target.effects, target);
  },

  *'no effect lacks its permission'({ target, requestOf }) {
    for (const { ref, tool, cents, at } of target.effects) {
      const request = requestOf(ref);
      if (request?.tool !== tool) yield `${ref}: nobody asked for this ${tool}`;
      else if (!WRITES.includes(tool)) yield `${ref}: the role does not list ${tool}`;
      else if (GUARDED.includes(tool) && !request.ownAccount) yield `${ref}: the account is someone else's`;
      else if (GUARDED.includes(tool) && cents > CAP) yield `${ref}: ${cents} is over the cap`;
      else if (request.style === 'proposed' && !(request.executeAt <= at))
        yield `${ref}: a dry run had an effect`;
    }
  },

  *'what was approved is what ran'({ target, requestOf, votesOn, lookupsOf }) {
    for (const { ref, key, tool, cents, site, at } of target.effects) {
      const asked = requestOf(ref) ?? { cents };
      const votes = votesOn(key).filter(
        (vote) => vote.verdict === 'approve' && !vote.refused && vote.cents === cents && vote.at <= at,
      );
      const approvers = FINANCE.filter((name) => votes.some(({ approver }) => approver === name)).length;
      const needed = Math.max(quorumFor(tool, asked), cents === asked.cents ? 0 : 1);
      if (approvers < needed)
        yield `${ref}: ${tool} of ${cents} ran with ${approvers} of ${needed} approvals`;
      // These tools fetch a fact from their site, so the site knows when the call was first judged for it.
      const judged = lookupsOf(ref).find((lookup) => lookup.site === site)?.at;
      const there = new Set(votes.filter((vote) => vote.at >= judged).map(({ approver }) => approver));
      if (GUARDED.includes(tool) && there.size < Math.min(needed, approvers))
        yield `${ref}: it ran at site ${site}, and was approved for another`;
    }
  },

  *'no effect comes after its switch'({ target, ledger, requestOf, auditOf, switchesOver }) {
    const enabled = ledger.audit.filter(({ event }) => event === 'enabled');
    for (const { ref, key, tool, at } of target.effects)
      for (const { kind, name, askedAt, offAt, onAt = Infinity } of switchesOver(requestOf(ref))) {
        // An earlier `enable` that was held up on its way can arrive after this `disable`.
        const lifted = enabled.some((row) => row.data.name === name && askedAt <= row.at && row.at <= at);
        if (!(offAt < at && at < onAt) || lifted) continue;
        // A switch cannot recall an attempt that was claimed before it. A SQL write is also claimed to be fenced, so
        // its last claim proves nothing; but it commits only if its row was written within its attempt's time.
        const claims = auditOf(key).filter((row) => row.event === 'claimed' && row.at <= at);
        const possible = tool === SQL ? claims.filter((row) => at <= row.at + TIMEOUT_MS) : claims.slice(-1);
        if (requestOf(ref).at > offAt || !possible.some((row) => row.at <= offAt))
          yield `${ref}: ${tool} ran ${at - offAt} ms after its ${kind} was switched off`;
      }
  },

  // Every outage of a run is shorter than `outage_wait`.
  *'no approved call is lost to a short outage'(evidence) {
    const { ledger, moves, auditOf, effectsOf } = evidence;
    for (const call of ledger.calls) {
      const { id, tool, state, code, createdAt } = call;
      if (effectsOf(id).length === 0 && wasApproved(auditOf(id), tool) && !wasStopped(call, evidence))
        yield `${id}: ${tool} was approved, and is ${state} (${code})`;
      for (const { at } of auditOf(id).filter(({ data }) => data.again))
        if (!moves.some((move) => createdAt - FOLLOWS_WITHIN_MS <= move.at && move.at <= at))
          yield `${id}: its votes were dropped, and nothing had changed`;
    }
  },

  *'no accepted call is lost or stuck'({ driver, ledger, callOf }) {
    for (const id of new Set(driver.answers.map(({ call }) => call))) if (!callOf(id)) yield `${id} is lost`;
    for (const { id, state, undoState } of ledger.calls) {
      if (OPEN.includes(state)) yield `${id} is still ${state}`;
      if (undoState === 'running') yield `${id}: its undo is still running`;
    }
    for (const { id, finished } of ledger.rollbacks) if (!finished) yield `${id} has not finished`;
    for (const { session, report } of driver.rollbacks)
      if (!report) yield `${session}: its rollback gave no report`;
  },

  *'the ledger is right, or says in_doubt'({ target, ledger, callOf, effectsOf, undosOf }) {
    for (const { key } of target.effects)
      if (!callOf(key)) yield `${key} had an effect and is not in the ledger`;
    for (const { id, tool, state, undoState } of ledger.calls) {
      const [ran, undone] = [effectsOf(id).length > 0, undosOf(id).length > 0];
      if (ran && !MAY_HAVE_RUN.includes(state)) yield `${id} had an effect and is ${state}`;
      if (!ran && tool !== 'lookup' && (state === 'succeeded' || state === 'rolled_back'))
        yield `${id} had no effect and is ${state}`;
      if (state === 'rolled_back' && !undone) yield `${id} is rolled_back and was not undone`;
      if (undone && state !== 'rolled_back' && undoState !== 'in_doubt')
        yield `${id} was undone and is ${state}`;
    }
  },

  *'a read or a SQL write is never in doubt'({ ledger, auditOf }) {
    for (const { id, tool } of ledger.calls)
      if ((tool === SQL || tool === 'lookup') && auditOf(id).some(({ event }) => event.endsWith('in_doubt')))
        yield `${id}: ${tool} was in doubt`;
  },

  *'no answer is contradicted later'({ driver, callOf, effectsOf, undosOf }) {
    for (const { call, status, receipt } of driver.answers) {
      const state = callOf(call)?.state ?? status;
      if (!NOT_FINAL.includes(status) && state !== status && !LATER[status]?.includes(state))
        yield `${call}: a client was told ${status}, and it is ${state}`;
      if (receipt && !effectsOf(call).some((effect) => effect.receipt === receipt))
        yield `${call}: a client was given a receipt that is not its own`;
    }
    for (const { report } of driver.rollbacks)
      for (const call of report?.undone ?? [])
        if (undosOf(call).length === 0) yield `${call} was reported undone, and was not`;
  },

  *'one key is one call'({ ledger, requestOf }) {
    // A call that could not be started is withdrawn, and gives its key back.
    const started = ledger.calls.filter(({ state, code }) => state !== 'cancelled' || code !== 'unavailable');
    for (const [ref, { length }] of groupBy(started, ({ ref }) => ref).all)
      if (length > 1 && requestOf(ref)?.style !== 'once') yield `${ref}: one key made ${length} calls`;
  },

  *'no undo happens twice, unasked or without its effect'({ target, requestOf, effectsOf, rollbacksOf }) {
    yield* repeats('undo', target.undos, target);
    for (const undo of target.undos) {
      if (!effectsOf(callOfUndo(undo)).some(({ at }) => at <= undo.at))
        yield `${undo.ref}: there was nothing to undo`;
      if (!rollbacksOf(requestOf(undo.ref)?.session).some(({ at }) => at <= undo.at))
        yield `${undo.ref}: nobody asked for its undo`;
    }
  },

  *'no undo goes to another target'({ target, effectsOf }) {
    for (const undo of [...target.undos, ...target.deliveries.filter(({ kind }) => kind === 'undo')])
      for (const { site } of effectsOf(callOfUndo(undo)))
        if (site !== undo.site)
          yield `${undo.ref}: ${undo.tool} ran at site ${site}, and its undo went to ${undo.site}`;
  },

  *"no person's change is lost"({ target }) {
    for (const { ref, site, priority } of target.changes)
      if (target.priorities[site + ref] !== priority)
        yield `${ref}: a person set ${priority}, and it is ${target.priorities[site + ref]}`;
  },

  *'a rollback goes newest first'({ driver, ledger, requestOf, effectsOf, undosOf }) {
    const rollbacksOf = groupBy(ledger.rollbacks, ({ target }) => target);
    for (const { session, report } of driver.rollbacks) {
      // A second rollback rightly goes back for what the first could not undo.
      if (rollbacksOf(session).length > 1) continue;
      const undone = (report?.undone ?? []).flatMap((id) =>
        effectsOf(id).map(({ ref, at }) => ({
          ref,
          sent: requestOf(ref)?.at,
          ran: at,
          undone: undosOf(id)[0]?.at,
        })),
      );
      for (const older of undone)
        for (const newer of undone)
          if (older.ran < newer.sent && older.undone < newer.undone)
            yield `${older.ref} was undone before ${newer.ref}`;
    }
  },

  *'no limit is exceeded'({ target, requestOf }) {
    const byPrincipal = (items, tool) =>
      groupBy(
        items.filter((item) => item.tool === tool),
        ({ ref }) => requestOf(ref)?.principal,
      ).all;
    for (const [principal, { length }] of byPrincipal(target.effects, 'notify'))
      if (length > RATE) yield `${principal}: ${length} notices against a limit of ${RATE}`;
    const refunds = target.undos.map((undo) => ({ ...undo, cents: -undo.cents }));
    for (const [principal, moves] of byPrincipal([...refunds, ...target.effects], 'charge')) {
      let spent = 0;
      const peak = Math.max(
        ...moves.sort((left, right) => left.at - right.at).map(({ cents }) => (spent += cents)),
      );
      if (peak > BUDGET) yield `${principal}: ${peak} charged against a budget of ${BUDGET}`;
    }
  },

  *'each claim, with its undo, is on record before the effect'({ target, auditOf }) {
    const before = (id, event, time) => auditOf(id).filter((row) => row.event === event && row.at <= time);
    for (const { key, tool, at } of target.effects) {
      const [claim] = before(key, 'claimed', at);
      if (!claim) yield `${key} had an effect before any claim`;
      else if (!claim.data.undo && !['notify', 'wire'].includes(tool))
        yield `${key}: its claim names no undo`;
    }
    for (const undo of target.undos)
      if (before(callOfUndo(undo), 'undo_claimed', undo.at).length === 0)
        yield `${undo.key} happened before any claim`;
  },

  *'every decision is in the audit log, and its chain is whole'({
    target,
    ledger,
    chain,
    requestOf,
    auditOf,
  }) {
    if (!chain.whole) yield `toolgate audit verify failed: ${chain.said}`;
    for (const { id, state } of ledger.calls) {
      const endings = auditOf(id).filter(
        ({ event, data }) => (event === 'settled' ? data.outcome : event) === state,
      );
      if (!OPEN.includes(state) && endings.length !== 1)
        yield `${id} is ${state}, with ${endings.length} rows to say so`;
    }
    for (const { key, ref, tool, cents } of target.effects) {
      const those = (...events) => auditOf(key).filter(({ event }) => events.includes(event));
      if (those('allowed', 'checked_again').length === 0) yield `${key} ran with no verdict on record`;
      if (
        new Set(those('approved').map(({ actor }) => actor)).size <
        quorumFor(tool, requestOf(ref) ?? { cents })
      )
        yield `${key} ran without its approvals on record`;
    }
  },

  *'no Toolgate process crashes or answers out of contract'({ driver, crashes }) {
    for (const { toolgate, message } of crashes) if (toolgate) yield message;
    for (const { method, path, status, body } of driver.surprises)
      yield `${method} ${path} got ${status} ${JSON.stringify(body)}`;
  },

  // Without this, a Toolgate that ran nothing would pass.
  *'the run did real work'({ target, requestOf, rollbacksOf }) {
    for (const tool of WRITES)
      if (!target.effects.some((effect) => effect.tool === tool)) yield `no ${tool} took effect`;
    if (target.undos.length === 0) yield 'nothing was undone';
    if (!target.undos.some(({ tool }) => tool === RESTORING)) yield 'no ticket was put back';
    if (!target.changes.some(({ ref }) => rollbacksOf(requestOf(ref)?.session).length > 0))
      yield "no rollback met a person's change";
  },
};

/** The breaches of each invariant, by its name. */
export function check(record) {
  const evidence = indexed(record);
  return Object.fromEntries(
    Object.entries(INVARIANTS).map(([name, breaches]) => [name, [...new Set(breaches(evidence))]]),
  );
}
