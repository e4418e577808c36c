// Plays agents, approvers, an operator and a person with tickets over HTTP, and keeps its own record of what it sent and was told.
import { setTimeout as sleep } from 'node:timers/promises';
import { insist } from './client.js';
import { FINANCE, OUTSIDER } from './rules.js';

const WAIT = '5s';
const BLIP_MS = 5000;
const isOpen = (call) => call?.status === 'running' || call?.status === 'pending_approval';
/** The call was withdrawn because Temporal could not be reached, and its key is free again. */
const neverStarted = ({ body }) => body?.status === 'cancelled' && body.error.code === 'unavailable';

export async function createDriver({ send }, adminToken, target) {
  const record = { requests: [], votes: [], answers: [], rollbacks: [], switches: [], surprises: [] };
  const tokens = {};
  for (const name of [...FINANCE, OUTSIDER]) {
    const key = { name, kind: 'approver', groups: [name === OUTSIDER ? 'legal' : 'finance'] };
    tokens[name] = (await insist(() => send(adminToken, 'POST', '/keys', key))).body.token;
  }

  /** Sends one request. `refusals` are the 4xx statuses that it can rightly get. */
  async function ask(token, method, path, body, refusals = []) {
    const response = await send(token, method, path, body);
    if (![0, 200, 201, 503, ...refusals].includes(response.status))
      record.surprises.push({ method, path, ...response });
    return response;
  }

  async function askAbout({ ref }, ...request) {
    const response = await ask(...request);
    if (response.status === 200) {
      const { id, status, error, result } = response.body;
      record.answers.push({
        ref,
        call: id,
        status,
        code: error?.code,
        receipt: (result?.structuredContent ?? result)?.receipt,
        at: Date.now(),
      });
    }
    return response;
  }

  const read = async (request, token, { id }, query = '') =>
    (await insist(() => askAbout(request, token, 'GET', `/calls/${id}${query}`))).body;

  function cancel(request, token, { id }) {
    request.cancelled = true;
    return insist(() => askAbout(request, token, 'POST', `/calls/${id}/cancel`, {}, [409]));
  }

  /** A switch is certainly off from the answer to `disable` until `enable` is sent. Resolves to what sends that. */
  async function switchOff(kind, name) {
    const flip = (way) => insist(() => ask(adminToken, 'POST', `/${kind}s/${name}/${way}`, {}));
    const thrown = { kind, name, askedAt: Date.now() };
    record.switches.push(thrown);
    await flip('disable');
    thrown.offAt = Date.now();
    return () => {
      thrown.onAt = Date.now();
      return flip('enable');
    };
  }

  function vote(request, call, { approver, verdict, cents }) {
    const args = cents === undefined ? undefined : { ...call.args, cents };
    const body = { verdict, digest: call.digest, args, wait: WAIT };
    return insist(async () => {
      const cast = { call: call.id, approver, verdict, cents: cents ?? call.args.cents, at: Date.now() };
      record.votes.push(cast);
      const path = `/calls/${call.id}/decision`;
      const response = await askAbout(request, tokens[approver], 'POST', path, body, [400, 403, 409]);
      // A database outage leaves the vote's fate open. Any other error says that it did not count.
      cast.refused =
        response.status >= 400 && (response.status < 500 || /not counted/.test(response.body.error.message));
      return response;
    });
  }

  async function review(request, token, call, step) {
    if (step.together) await Promise.all(step.together.map((one) => review(request, token, call, one)));
    else if (step.pauseMs) await sleep(step.pauseMs);
    else if (step.blip) setTimeout(target.failLookups({ ref: request.ref, route: step.blip }), BLIP_MS);
    else if (step.switchOff) await switchOff('session', request.session);
    else if (step.cancel) await cancel(request, token, call);
    else if (step.verdict) await vote(request, call, step);
    else {
      target.owners.set(request.ref, 'someone-else');
      request.ownAccount = false;
    }
  }

  async function submit(request, token, { tool, args, style }) {
    const body = { tool, args, dry_run: style === 'proposed', wait: style === 'cancelled' ? '1ms' : WAIT };
    const post = (key) => askAbout(request, token, 'POST', '/calls', { ...body, idempotency_key: key });
    if (style === 'once') {
      const response = await post();
      // While it waits, a repeat with no key joins it.
      if (response.body?.status === 'pending_approval') await post();
      return response;
    }
    const keyed = async () => {
      const response = await insist(() => post(args.ref));
      return neverStarted(response) ? keyed() : response;
    };
    const [first] = await Promise.all(Array.from({ length: style === 'duplicated' ? 3 : 1 }, keyed));
    return first;
  }

  async function makeCall(session, plan, moveOn) {
    const { tool, args, style, ownAccount } = plan;
    const { token, id, principal, agent } = session;
    const request = { ...args, tool, style, ownAccount, principal, agent, session: id, at: Date.now() };
    record.requests.push(request);
    target.owners.set(args.ref, ownAccount ? principal : 'someone-else');

    const response = await submit(request, token, plan);
    if (response.status !== 200) return sleep(500);
    let call = response.body;
    if (style === 'cancelled') await cancel(request, token, call);
    if (plan.switchedOff && call.status === 'running') await switchOff('session', id);
    let [steps, round] = [[...plan.review], undefined];
    for (;;) {
      // Asked again because its target moved, people approve it for the new one.
      if (
        call.status === 'pending_approval' &&
        call.approval.asked_again &&
        round !== call.approval.requested_at
      ) {
        round = call.approval.requested_at;
        steps = FINANCE.map((approver) => ({ approver, verdict: 'approve' }));
      }
      if (call.status === 'previewed') {
        request.executeAt ??= Date.now();
        await insist(() => askAbout(request, token, 'POST', `/calls/${call.id}/execute`, { wait: WAIT }));
      } else if (!isOpen(call)) break;
      else if (call.status === 'pending_approval' && steps.length > 0) {
        if (steps[0].pauseMs || steps[0].blip) moveOn();
        await review(request, token, call, steps.shift());
      } else {
        moveOn();
        await sleep(1000);
      }
      call = await read(request, token, call);
    }

    // The look and the undo are two requests, so a change is safe only if it comes before the rollback is asked for.
    if (plan.changed && !record.rollbacks.some((rollback) => rollback.session === id))
      request.changed = target.change(args.ref, 'urgent');
    if (call.status === 'in_doubt' && plan.settles) {
      const finding = target.reconcile(call.id);
      await insist(() => askAbout(request, adminToken, 'POST', `/calls/${call.id}/settle`, finding, [409]));
    }
    // A late repeat must get the first outcome.
    if (style === 'duplicated') await submit(request, token, { ...plan, style: 'keyed' });
  }

  async function rollBack({ id }, afterMs) {
    await sleep(afterMs);
    const rollback = { session: id, at: Date.now() };
    record.rollbacks.push(rollback);
    let { body } = await insist(() => ask(adminToken, 'POST', `/sessions/${id}/rollback`, { wait: WAIT }));
    while (body.finished === false)
      ({ body } = await insist(() => ask(adminToken, 'GET', `/rollbacks/${body.id}?wait=${WAIT}`)));
    rollback.report = body;
  }

  /** Resolves once the session has sent everything; `done` resolves when every answer is in. */
  async function play({ principal, agent, calls, rollbacks, rollbackAfterMs }) {
    const opening = { principal: { id: principal }, role: 'agent', agent };
    const session = {
      ...(await insist(() => ask(adminToken, 'POST', '/sessions', opening))).body,
      principal,
      agent,
    };
    const pending = [];
    for (const plan of calls) {
      // A slow call is left open behind the next one, and perhaps under the rollback.
      await new Promise((moveOn) => {
        const made = makeCall(session, plan, moveOn);
        pending.push(made);
        made.then(moveOn, moveOn);
      });
    }
    return {
      done: Promise.all([
        ...pending,
        ...Array.from({ length: rollbacks }, () => rollBack(session, rollbackAfterMs)),
      ]),
    };
  }

  return { record, play, switchOff };
}
