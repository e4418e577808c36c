import type { Approval } from '../../policy/call/call.js';
import { isWithin } from '../../policy/decide/remember.js';
import { bindingOf, definitionOf } from '../../policy/call/binding.js';
import { keysBehind } from '../../store/calls/ballots.js';
import type { CallRow } from '../../store/calls/calls.js';
import { addRemembered, lockRemembered, useRemembered } from '../../store/calls/remembered.js';
import type { Tx } from '../../store/store.js';
import { approvalFor, type Permitted } from './verdict.js';
import { auditCall } from '../../store/audit/events.js';

/** At the last vote: if every vote said to remember, keeps the terms that the voters were shown. */
export async function rememberIfAsked(tx: Tx, call: CallRow, approval: Approval): Promise<Approval> {
  const { votes, remember: terms } = approval;
  if (!terms || !votes.every(({ remember }) => remember)) return approval;
  const voters = votes.map(({ approver }) => approver);
  const id = await addRemembered(tx, {
    callId: call.id,
    rootId: call.rootId,
    principalId: call.principalId,
    tool: call.tool,
    definition: definitionOf(bindingOf(call)),
    terms,
    voters,
    approvers: votes.flatMap(({ approver, principal }) => (principal ? [] : approver)),
    confirmers: call.confirmers ?? [],
    keyIds: await keysBehind(tx, call.id, votes),
    // From the vote, so that a worker which counts it late does not lengthen it.
    expiresAt: new Date(Math.max(...votes.map(({ at }) => Date.parse(at))) + terms.seconds * 1000),
  });
  auditCall(tx, call, 'remembered', { id, voters, max: terms.max, seconds: terms.seconds });
  return { ...approval, remembered: id };
}

/**
 * The verdict with a remembered approval in place of new votes, if one covers the call. A call that is checked again
 * keeps the use that it has, for as long as that approval is in force.
 */
export async function coverByRemembered(
  tx: Tx,
  call: CallRow,
  verdict: Permitted,
): Promise<Permitted | undefined> {
  const { tool, decision, question } = verdict;
  if (!tool.approvers.remember) return undefined;
  const used = call.approval?.covered_by?.id;
  // One that 0.2.0 remembered holds until its time is up.
  const inForce = await lockRemembered(tx, call, [
    definitionOf(bindingOf(tool)),
    definitionOf(bindingOf(tool), 2),
  ]);
  const alike = inForce.filter(({ terms }) => isWithin(terms, decision, question.labels));
  const found = alike.find(({ id }) => id === used) ?? alike.find(({ remaining }) => remaining > 0);
  if (!found) return undefined;
  const coveredBy = { id: found.id, call: found.callId, voters: found.voters };
  if (found.id !== used) {
    await useRemembered(tx, found.id);
    auditCall(tx, call, 'covered', coveredBy, { rule: verdict.changes.rule });
    tx.announce('inbox');
  }
  const approval = { ...approvalFor(verdict, decision.reasons), remember: undefined, covered_by: coveredBy };
  return { ...verdict, changes: { ...verdict.changes, approval } };
}
