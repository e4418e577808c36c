import type { Output } from '../../api/index.js';
import { badge, button, counted, h, type Child } from '../dom.js';
import { messageOf, perform } from '../gateway.js';
import { link } from '../links.js';
import { ask } from './dialog.js';

type Steps = Output<'planCallRollback'>['steps'];

const OPERATIONS = {
  call: { plan: 'planCallRollback', run: 'rollbackCall' },
  session: { plan: 'planSessionRollback', run: 'rollbackSession' },
} as const;

function drawPlan(steps: Steps): Child {
  const items = steps.map(({ call, tool, undo, reason, note }) =>
    h(
      'li',
      {},
      link('calls', call, h('code', {}, tool)),
      ' ',
      undo ? [badge('Will be undone', 'good'), ` by ${undo}`] : [badge('Stays', 'bad'), ` ${reason}`],
      note && h('p.quiet', {}, `Note: ${note}.`),
    ),
  );
  return steps.length > 0
    ? [h('p', {}, 'The plan, newest first:'), h('ol.plan', {}, items)]
    : h('p', {}, 'There is nothing to undo.');
}

function drawReport(report: Output<'getRollback'>, steps: Steps): Child {
  const { undone, failed, not_undoable: left, reasons } = report;
  const line = (id: string, outcome: HTMLElement): HTMLElement =>
    h(
      'li',
      {},
      link('calls', id, h('code', {}, steps.find(({ call }) => call === id)?.tool ?? id)),
      ' ',
      outcome,
      ' ',
      reasons[id],
    );
  const summary = `${counted(undone.length, 'call')} undone, ${failed.length} failed, ${left.length} not undoable.`;
  return [
    h(`p.notice.${failed.length + left.length > 0 ? 'warn' : 'good'}`, { role: 'status' }, summary),
    h(
      'ol.plan',
      {},
      failed.map((id) => line(id, badge('Failed', 'bad'))),
      left.map((id) => line(id, badge('Not undoable', 'warn'))),
      undone.map((id) => line(id, badge('Undone', 'good'))),
    ),
  ];
}

async function askRollback(kind: keyof typeof OPERATIONS, id: string, after: () => void): Promise<void> {
  const { plan, run } = OPERATIONS[kind];
  const { steps } = await perform(plan, { id });
  const forced = h('input', { type: 'checkbox' });
  const forcing =
    steps.some((step) => step.needs_force) &&
    h('label', {}, forced, ' Undo these too, and overwrite what has changed since');
  const act = async (): Promise<Child> => {
    // The agent may have gone on working while the plan was being read.
    if (JSON.stringify((await perform(plan, { id })).steps) !== JSON.stringify(steps))
      throw new Error('The plan has changed, and nothing was undone. Close this and look at the new one.');
    let report = await perform(run, { id, wait: '20s', force: forced.checked || undefined });
    while (!report.finished) report = await perform('getRollback', { id: report.id, wait: '20s' });
    return drawReport(report, steps);
  };
  const waiting = kind === 'session' && h('p.quiet', {}, 'Its calls that have not run yet are cancelled.');
  const confirm = kind === 'session' || forcing || steps.some(({ undo }) => undo) ? 'Roll back' : undefined;
  ask({ title: `Roll back this ${kind}?`, body: [drawPlan(steps), forcing, waiting], confirm, act, after });
}

export function rollbackButton(kind: keyof typeof OPERATIONS, id: string, after: () => void): HTMLElement {
  const explain = (error: unknown): void =>
    ask({ title: 'There is no plan', body: messageOf(error), act: () => Promise.resolve(), after });
  return button('Roll back…', () => askRollback(kind, id, after).catch(explain), 'danger');
}
