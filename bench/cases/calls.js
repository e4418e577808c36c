// The guarded calls. Each resolves to `{id, ms}`, and throws unless its outcome is the right one.
import { PAID_CENTS } from '../rig/service.js';

let made = 0;

/** No two calls are alike, so none joins an open one and the loop breaker, which stays on, never trips. */
export const nextInvoice = ({ customer }) => `INV-${customer}-${made++}`;

export function expectThat(holds, wanted, answer) {
  if (!holds) throw new Error(`expected ${wanted}, and got ${JSON.stringify(answer).slice(0, 1000)}`);
}

async function post({ http }, session, tool, extra) {
  const args = { invoice_id: nextInvoice(session), ...extra };
  const start = performance.now();
  const call = await http.send('POST', '/v1/calls', session.token, { tool, args });
  return { id: call.id, ms: performance.now() - start, call, args };
}

function expectCredit(call, { invoice_id }) {
  expectThat(call.status === 'succeeded' && call.result?.invoice_id === invoice_id, 'the credit', call);
}

export const read = {
  label: 'guarded read',
  requests: { fact: 1, read: 1, effect: 0 },
  async make(toolgate, session) {
    const { call, args, ...sample } = await post(toolgate, session, 'get_invoice');
    expectThat(call.status === 'succeeded' && call.result?.id === args.invoice_id, 'the invoice', call);
    return sample;
  },
};

/** Refused by the last of the three rules, so it does all the work that a refusal can. */
export const denial = {
  label: 'denial',
  requests: { fact: 1, effect: 0 },
  async make(toolgate, session) {
    const { call, id, ms } = await post(toolgate, session, 'credit_invoice', { cents: PAID_CENTS + 1 });
    expectThat(call.status === 'denied' && call.error.code === 'constraint_violated', 'a denial', call);
    return { id, ms };
  },
};

export const write = {
  label: 'guarded write',
  requests: { preview: 1, effect: 1 },
  /** An agent is not shown the undo record, so one call of each batch is read again as an operator. */
  async inspect({ http, admin }, id) {
    const call = await http.send('GET', `/v1/calls/${id}`, admin);
    expectThat(call.undo, 'an undo record', call);
  },
  async make(toolgate, session) {
    const { call, args, ...sample } = await post(toolgate, session, 'credit_invoice', { cents: 500 });
    expectCredit(call, args);
    return sample;
  },
};

export async function askApproval(toolgate, session) {
  const asked = await post(toolgate, session, 'credit_invoice', { cents: 15_000 });
  expectThat(asked.call.status === 'pending_approval', 'a call that waits for approval', asked.call);
  return asked;
}

/** Timed from sending the vote to the service's receiving the effect. */
export const approval = {
  label: 'approval to effect',
  requests: { effect: 1 },
  async make(toolgate, session, { workflows, service }) {
    const { id, call, args } = await askApproval(toolgate, session);
    await workflows.parked(id);
    const vote = { verdict: 'approve', digest: call.digest };
    const start = performance.now();
    expectCredit(await toolgate.http.send('POST', `/v1/calls/${id}/decision`, toolgate.approver, vote), args);
    return { id, ms: service.lastEffectAt - start };
  },
};
