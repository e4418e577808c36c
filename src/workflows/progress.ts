import { defineSearchAttributeKey } from '@temporalio/common';
import { setCurrentDetails, upsertSearchAttributes, workflowInfo } from '@temporalio/workflow';
import type { Next } from './messages.js';
import { SEARCH_ATTRIBUTES } from './search-attributes.js';

const STATUS = defineSearchAttributeKey(SEARCH_ATTRIBUTES.status, 'KEYWORD');
const DOING = { admit: 'admitting', check: 'checking again', read: 'reading', effect: 'executing' };

/** Shows where a call stands in the Temporal UI, and returns the same words. */
export function showProgress(next: Next): string {
  const status =
    next.step === 'done' ? next.status : next.step === 'approval' ? 'pending_approval' : 'running';
  if (workflowInfo().typedSearchAttributes.get(STATUS) !== status)
    upsertSearchAttributes([{ key: STATUS, value: status }]);
  const words =
    'summary' in next ? next.summary : `${next.afterMs ? 'delayed; then ' : ''}${DOING[next.step]}`;
  // The UI renders Markdown, and a summary quotes arguments; an indented block stays text.
  setCurrentDetails(`    ${words}`);
  return words;
}
