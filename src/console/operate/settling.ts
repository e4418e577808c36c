import type { Call } from '../../policy/call/call.js';
import { button, h, labelled, type Child } from '../dom.js';
import { request } from '../gateway.js';
import { withDrafts } from '../review/drafts.js';
import { ask } from './dialog.js';

function checkedJson(typed: string): string {
  try {
    JSON.parse(typed);
    return typed;
  } catch {
    throw new Error('The result must be JSON, such as {"id": "R-1"}.');
  }
}

/** For a call, or an undo, that is in doubt. Nothing for any other. */
export function settleButton(
  { id, tool, status, undo }: Pick<Call, 'id' | 'tool' | 'status' | 'undo'>,
  after: () => void,
): Child {
  if (status !== 'in_doubt' && undo?.state !== 'in_doubt') return undefined;
  const what = status === 'in_doubt' ? 'call' : 'undo';
  const open = (): void => {
    const outcomes = {
      '': 'Choose…',
      succeeded: `The ${what} took effect`,
      failed: `The ${what} had no effect`,
    };
    const outcome = h(
      'select',
      { required: true },
      Object.entries(outcomes).map(([value, words]) => h('option', { value }, words)),
    );
    const [result, comment] = [h('textarea.json', { rows: 2 }), h('textarea', { rows: 2, maxlength: 2000 })];
    const act = async (): Promise<void> => {
      const finding = { id, outcome: outcome.value, ...(comment.value.trim() && { comment: comment.value }) };
      const drafts = result.value.trim() ? [{ path: ['result'], json: checkedJson(result.value) }] : [];
      await request('api/settle', withDrafts(finding, drafts));
    };
    const body = [
      h(
        'p',
        {},
        `Look in the system behind the tool, and record what you found. The ${what} is not sent again.`,
      ),
      labelled('What you found', outcome),
      what === 'call' && labelled("The tool's result as JSON, if its undo needs one", result),
      labelled('Comment (optional)', comment),
    ];
    ask({
      title: [`Settle this ${what} of `, h('code', {}, tool)],
      body,
      confirm: 'Settle',
      look: 'primary',
      act,
      after,
    });
  };
  return button('Settle…', open);
}

/** For a call that took effect, and whose answer was lost or of no use. Nothing for any other. */
export function supplyResultButton({ id, tool, status, error, undo }: Call, after: () => void): Child {
  if (status !== 'succeeded' || error?.code !== 'invalid_result' || undo?.state === 'in_doubt')
    return undefined;
  const open = (): void => {
    const result = h('textarea.json', { rows: 3, required: true });
    const comment = h('textarea', { rows: 2, maxlength: 2000 });
    const act = async (): Promise<void> => {
      const finding = { id, outcome: 'succeeded', ...(comment.value.trim() && { comment: comment.value }) };
      const json = checkedJson(result.value);
      if (json.trim() === 'null') throw new Error('The result cannot be null.');
      await request('api/settle', withDrafts(finding, [{ path: ['result'], json }]));
    };
    const body = [
      h(
        'p',
        {},
        'The call took effect, and its answer was lost or of no use. Look in the system behind the tool, and enter what it should have been. Its undo reads this; the agent does not get it.',
      ),
      labelled("The tool's result as JSON", result),
      labelled('Comment (optional)', comment),
    ];
    ask({
      title: ['Supply the result of ', h('code', {}, tool)],
      body,
      confirm: 'Save',
      look: 'primary',
      act,
      after,
    });
  };
  return button('Supply the result…', open);
}
