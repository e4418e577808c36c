import { CancellationScope, continueAsNew, setHandler, sleep, workflowInfo } from '@temporalio/workflow';
import { awaitApproval, openInbox, type Inbox } from './approval.js';
import type { Next, Outcome, Ticket } from './messages.js';
import { progressQuery } from './messages.js';
import { showProgress } from './progress.js';
import { execute, ledger, read } from './steps.js';

/**
 * One tool call: admit it, wait for approval if it needs one, check it again, run it once.
 *
 * Each step commits to the ledger and answers with what comes next, so a step that is repeated, or a
 * workflow that is started again, picks the call up where it stands.
 */
export async function toolCall(ticket: Ticket): Promise<Outcome> {
  const inbox = openInbox();
  let progress = 'admitting';
  setHandler(progressQuery, () => progress);

  // Cancelling the workflow withdraws a call that waits. It never interrupts a step.
  return CancellationScope.nonCancellable(async () => {
    let next = await (ticket.reads ? ledger.admitAndRead(ticket) : ledger.admit(ticket));
    while (next.step !== 'done') {
      progress = showProgress(next);
      next = await take(next, ticket, inbox);
      if (next.step !== 'done' && inbox.votes.length === 0 && workflowInfo().continueAsNewSuggested)
        await continueAsNew(ticket);
    }
    progress = showProgress(next);
    return next;
  });
}

async function take(next: Exclude<Next, Outcome>, ticket: Ticket, inbox: Inbox): Promise<Next> {
  if (next.step === 'approval') return awaitApproval(ticket, next, inbox);
  if (next.step === 'check') return ledger.checkAgain(ticket);
  if (next.afterMs) await sleep(next.afterMs);
  return next.step === 'read' ? read(ticket, next) : execute(ticket, next);
}
