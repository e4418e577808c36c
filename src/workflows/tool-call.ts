import { CancellationScope, continueAsNew, setHandler, sleep, workflowInfo } from '@temporalio/workflow';
import { waitForAccountOrCancel } from './account.js';
import { openInbox, waitForApprovalOrCancel, type Inbox } from './approval.js';
import { type Next, type Outcome, type Ticket, progressQuery } from './messages.js';
import { showProgress } from './progress.js';
import { checkAgain, read, recordUndoAndExecute, validateAuthorizeAndPreview } from './steps.js';

/**
 * One tool call, from the model's proposal to its effect. Paths are under src/activities/.
 *
 * 1. Validate the arguments, and authorize them against facts   judge/judge-call.ts
 * 2. Preview the effect                                         judge/judge-call.ts
 * 3. Wait for approval; silence cancels                         approve/count-vote.ts, approve/deadline.ts
 * 4. Check again that what was approved still holds             judge/admit.ts
 * 5. Record the undo, with the claim to run                     execute/attempt.ts
 * 6. Execute, with at most one effect                           execute/execute.ts, and ../dispatch/door.ts
 *
 * A call that needs an account which is not connected waits for that too, and is then judged again (judge/account.ts).
 * Each step commits to the ledger and answers with what comes next, so a step that is repeated, or a
 * workflow that is started again, picks the call up where it stands.
 */
export async function toolCall(ticket: Ticket): Promise<Outcome> {
  const inbox = openInbox();
  let progress = 'admitting';
  setHandler(progressQuery, () => progress);

  // Cancelling the workflow withdraws a call that waits. It never interrupts a step.
  return CancellationScope.nonCancellable(async () => {
    let next = await validateAuthorizeAndPreview(ticket);
    while (next.step !== 'done') {
      progress = showProgress(next);
      next = await takeStep(next, ticket, inbox);
      if (next.step !== 'done' && inbox.votes.length === 0 && workflowInfo().continueAsNewSuggested)
        await continueAsNew(ticket);
    }
    progress = showProgress(next);
    return next;
  });
}

async function takeStep(next: Exclude<Next, Outcome>, ticket: Ticket, inbox: Inbox): Promise<Next> {
  if ('afterMs' in next && next.afterMs) await sleep(next.afterMs);
  switch (next.step) {
    case 'admit':
      return validateAuthorizeAndPreview(ticket);
    case 'connect':
      return waitForAccountOrCancel(ticket, next, inbox);
    case 'approval':
      return waitForApprovalOrCancel(ticket, next, inbox);
    case 'check':
      return checkAgain(ticket);
    case 'effect':
      return recordUndoAndExecute(ticket, next);
    // A read changes nothing, so it has no claim and no undo.
    case 'read':
      return read(ticket, next);
  }
}
