import type { Output } from '../../api/index.js';
import type { Call } from '../../policy/call/call.js';
import type { Review } from '../../api/console.js';
import { badge, button, fill, h, joined, table, type Child, type Tone } from '../dom.js';
import { messageOf, perform, Refusal, request } from '../gateway.js';
import { link, temporalLink } from '../links.js';
import { keepFresh } from '../live.js';
import { ask } from '../operate/dialog.js';
import { callTable, stepLine } from '../operate/lists.js';
import { rollbackButton } from '../operate/rollback.js';
import { settleButton, supplyResultButton } from '../operate/settling.js';
import type { Visit } from '../page.js';
import { Card } from '../review/card.js';
import { isOpen } from '../status.js';
import { drawValue, pairs, text } from '../values.js';

const OUTCOMES: Record<string, Tone> = { pass: 'good', ask: 'warn', deny: 'bad', error: 'bad' };

function outcomeOf({ result, trust, error, fault, warnings }: Call): Child {
  const label = trust && badge(trust, trust === 'safe' ? 'good' : 'warn');
  const parts: [string, Child][] = [
    ['Result', result !== undefined && drawValue(result)],
    ['Screened as', label],
    ['Error', error && [h('code', {}, error.code), ' ', text(error.message)]],
    ['Behind it', fault && text(fault)],
    ['Warnings', warnings && drawValue(warnings)],
  ];
  const present = parts.filter(([, part]) => part);
  return present.length > 0 && [h('h2.part', {}, 'Outcome'), h('div.card', {}, pairs(present))];
}

function controlsFor(call: Call, { me, reload }: Visit): Child {
  const act = async (): Promise<Child> => {
    const { status } = await perform('cancelCall', { id: call.id });
    // It may have been sent since this page was drawn.
    return (
      status === 'in_doubt' &&
      h('p', {}, 'It was stopped, and is in doubt. Look in the system behind the tool, then settle it.')
    );
  };
  const cancel = (): void =>
    ask({
      ...(call.resending
        ? {
            title: 'Stop sending this call?',
            body: 'It was sent and never answered, so it may have taken effect. It is not sent again, and stays in doubt until someone settles it.',
            confirm: 'Stop sending',
          }
        : {
            title: 'Withdraw this call?',
            body:
              call.status === 'running'
                ? 'If it has not been sent yet, it will not run. If it is being sent again, it ends in doubt. The agent is told which.'
                : 'It will not run, and the agent is told so.',
            confirm: 'Withdraw',
          }),
      act,
      after: reload,
    });
  const undoable = call.status === 'succeeded' && call.undo && call.undo.state !== 'in_doubt';
  return h(
    'div.heading',
    {},
    h(
      'span.quiet',
      {},
      joined(
        [
          h('code', {}, call.id),
          link('sessions', call.session, 'Session timeline'),
          temporalLink(me, call.workflow_id),
        ],
        ' · ',
      ),
    ),
    h(
      'div.actions',
      {},
      isOpen(call.status) && button(call.resending ? 'Stop sending…' : 'Withdraw…', cancel),
      settleButton(call, reload),
      supplyResultButton(call, reload),
      undoable && rollbackButton('call', call.id, reload),
    ),
  );
}

function traceOf({ trace }: Output<'callHistory'>): Child {
  const rows = trace.map(({ rule, outcome, expression, problem, shadow }) => [
    h('code', {}, rule),
    [badge(outcome, OUTCOMES[outcome]), shadow && badge('shadow')],
    [h('code', {}, expression), problem && h('small', {}, problem)],
  ]);
  return (
    rows.length > 0 && [
      h('h2.part', {}, 'Rules'),
      h('div.card.flush', {}, table(['Rule', 'Outcome', 'Expression'], rows)),
    ]
  );
}

async function recordOf({ id }: Call): Promise<Child> {
  const [history, { calls }] = await Promise.all([
    perform('callHistory', { id }),
    perform('similarCalls', { id, limit: 10 }),
  ]);
  const alike = callTable(calls, [
    'Alike',
    ({ score, shared }) => [`${Math.round(score * 100)}%`, h('small', {}, shared.join(', '))],
  ]);
  return [
    h('h2.part', {}, 'History'),
    h(
      'ol.card.steps',
      {},
      history.steps.map((step) => stepLine(step)),
    ),
    traceOf(history),
    h('h2.part', {}, 'Similar calls'),
    h('div.card.flush', {}, calls.length > 0 ? alike : h('p.empty', {}, 'No other call is like this one.')),
  ];
}

/** Where a notification's link leads. Opening it only reads. */
export async function callPage(visit: Visit): Promise<Child> {
  const { me, id, signal } = visit;
  const path = `calls/${encodeURIComponent(id)}`;
  const card = new Card(await request<Review>(path), me, () => refresh());
  const [outcome, record] = [h('div'), h('div')];
  let drawn = '';
  // Below the card, so that it can grow without moving the card's buttons.
  const drawRest = (): void => {
    const { call } = card.review;
    const version = JSON.stringify([call.status, call.digest, call.approval?.votes, call.resending]);
    if (version === drawn) return;
    drawn = version;
    // An operator of some roles may see another role's call as its approver. Its history then tells.
    fill(outcome, me.operator && !me.roles && controlsFor(call, visit), outcomeOf(call));
    if (!me.operator) return;
    void recordOf(call)
      .then((content) => {
        if (me.roles && version === drawn) fill(outcome, controlsFor(call, visit), outcomeOf(call));
        return content;
      })
      .catch(
        (error) =>
          !(me.roles && error instanceof Refusal && error.status === 404) &&
          h('p.notice.bad', {}, messageOf(error)),
      )
      .then((content) => version === drawn && fill(record, content));
  };
  const refresh = keepFresh(async () => {
    if (isOpen(card.review.call.status)) await card.reread();
    drawRest();
    return card.review.call.status === 'running';
  }, signal);
  return [
    h('div.heading', {}, h('h1', {}, 'Call'), h('a', { href: '#/' }, 'Back to the inbox')),
    card.element,
    outcome,
    record,
  ];
}
