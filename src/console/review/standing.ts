import type { Approval } from '../../policy/call/call.js';
import type { Review } from '../../api/console.js';
import { h, joined, named, type Child } from '../dom.js';
import { link } from '../links.js';
import { STATUSES } from '../status.js';
import { moment } from '../time.js';

function votesOf(approval: Approval | undefined): Child[] {
  return (approval?.votes ?? []).map(({ approver, verdict, comment, principal, remember }) => [
    named(approver),
    verdict === 'reject' ? ' rejected' : principal ? ' confirmed' : ' approved',
    remember && ' this and others like it',
    comment && [': ', h('q', {}, h('bdi', {}, comment))],
  ]);
}

/** Where a call stands: its votes so far, or how it ended. */
export function standingOf({ call, may }: Review): Child {
  const { status, approval, error } = call;
  if (call.connect) {
    const { service, by, url } = call.connect;
    const who = by === 'operator' ? 'an operator' : 'the user';
    const connect = h('a', { href: url }, 'connect the ', named(service), ' account');
    return h('strong', {}, status === 'running' ? 'It' : 'Its undo', ` waits for ${who} to `, connect);
  }
  if (status !== 'pending_approval' || !approval) {
    const why = ['denied', 'failed', 'cancelled'].includes(status) && error?.message;
    const cover = approval?.covered_by;
    const covered = cover && [
      'Covered by ',
      link('calls', cover.call, 'an approval'),
      ' from ',
      joined(cover.voters.map(named), ' and '),
    ];
    return [
      h('strong', {}, STATUSES[status].meaning),
      ' ',
      joined([why, covered, ...votesOf(approval)], ' · '),
    ];
  }
  const { by, quorum, approvers, escalation } = approval;
  const votes = approval.votes.filter(({ principal }) => !principal);
  const unconfirmed =
    by &&
    votes.length === approval.votes.length &&
    h('strong', {}, may.as ? 'Waiting for you to confirm' : 'Waiting for the user to confirm');
  const from = approvers.length > 0 && [' from ', joined(approvers.map(named), ' or ')];
  const tally = [
    h('strong', {}, `${votes.length} of ${quorum} ${quorum === 1 ? 'approval' : 'approvals'}`),
    from,
  ];
  const next =
    escalation &&
    (escalation.done
      ? 'escalated'
      : [`${escalation.to.join(', ')} will be asked at `, moment(escalation.at)]);
  return joined([unconfirmed, by !== 'principal' && tally, ...votesOf(approval), may.why, next], ' · ');
}
