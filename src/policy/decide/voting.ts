import type { Approval, CallError } from '../call/call.js';
import type { Principal } from '../define.js';
import { statusOf, type State } from '../call/lifecycle.js';

export interface Voter {
  approver: string;
  groups: string[];
  /** Votes as the person for whom the call is made. */
  principal?: true;
  /** Known to be that person, though under another name. */
  isOwnCall?: boolean;
  remember?: true;
  verdict: 'approve' | 'reject';
  digest: string;
  /** When the vote was cast, in milliseconds. One cast in time counts even if a worker gets to it late. */
  at: number;
}

export interface Objection {
  why: 'conflict' | 'forbidden' | 'invalid';
  error: CallError;
}

export function sameName(left: string, right: unknown): boolean {
  const fold = (name: string): string => name.normalize('NFKC').trim().toLowerCase();
  return typeof right === 'string' && fold(left) === fold(right);
}

const foldEmail = (address: string): string => address.replace(/[A-Z]/g, (letter) => letter.toLowerCase());

/** The names under which a signed-in person is this principal. It grants a right, so it is far stricter than `sameName`. */
export function confirmersOf({ id, email }: Principal): string[] {
  const usable =
    typeof email === 'string' && email.isWellFormed() && /^[^\p{Cc}@]+@[^\p{Cc}@]+$/u.test(email);
  return usable ? [id, foldEmail(email)] : [id];
}

/** What to look for among a call's confirmers. An id must match exactly, and an email address in any ASCII case. */
export function namesOf(name: string): string[] {
  return name.includes('@') ? [name, foldEmail(name)] : [name];
}

export function isConfirmer(name: string, confirmers: string[] = []): boolean {
  return namesOf(name).some((one) => confirmers.includes(one));
}

export function hasQuorum({ by, quorum, votes }: Approval): boolean {
  const others = votes.filter(({ principal }) => !principal).length;
  return (!by || others < votes.length) && (by === 'principal' || others >= quorum);
}

/** Such as `1 of 2 from finance, and the user has confirmed`. */
export function describeTally({ by, quorum, votes, approvers }: Approval): string {
  const others = votes.filter(({ principal }) => !principal).length;
  const user = `the user has ${others < votes.length ? '' : 'not '}confirmed`;
  if (by === 'principal') return user;
  return `${others} of ${quorum} from ${approvers.join(' or ') || 'any approver'}${by ? `, and ${user}` : ''}`;
}

/** Whether an approver in these groups is asked. */
export function mayVote(groups: string[], approval: Approval | undefined): boolean {
  if (approval?.by === 'principal') return false;
  return !approval?.approvers.length || approval.approvers.some((group) => groups.includes(group));
}

/** Why a vote cannot count, if it cannot. The gateway asks this to answer early; the workflow asks it again and decides. */
export function objectionTo(
  voter: Voter,
  call: { state: State; digest: string; approval?: Approval },
  principal: Principal,
): Objection | undefined {
  const { state, approval } = call;
  const forbidden = (code: string, message: string): Objection => ({
    why: 'forbidden',
    error: { code, message },
  });
  const conflict = (code: string, message: string, status: string): Objection => ({
    why: 'conflict',
    error: { code, message, details: { status } },
  });
  if (voter.principal && !approval?.by)
    return forbidden('not_an_approver', 'This call is for approvers to decide, not for its principal.');
  if (!voter.principal && approval?.by === 'principal')
    return forbidden('not_the_principal', 'Only the person for whom this call is made can confirm it.');
  if (!voter.principal && !mayVote(voter.groups, approval))
    return forbidden(
      'not_an_approver',
      `Only members of ${approval?.approvers.join(' or ')} can decide this call.`,
    );
  if (
    voter.verdict === 'approve' &&
    !voter.principal &&
    (voter.isOwnCall || [principal.id, principal.email].some((name) => sameName(voter.approver, name)))
  ) {
    return forbidden('self_approval', 'You cannot approve a call that was made for you.');
  }
  if (state !== 'pending_approval') {
    const decided = approval?.votes
      .map(({ approver, verdict }) => `${approver} voted to ${verdict}`)
      .join(', ');
    return conflict(
      'already_decided',
      `The call is no longer waiting: it is ${statusOf(state)}${decided ? ` (${decided})` : ''}.`,
      statusOf(state),
    );
  }
  if (voter.at >= Date.parse(approval?.expires_at ?? ''))
    return conflict('too_late', 'The request has expired, and nothing ran.', 'expired');
  if (voter.digest !== call.digest)
    return conflict(
      'stale_digest',
      'The call has changed since you saw it. Look at it again before you decide.',
      state,
    );
  if (voter.remember && !approval?.remember) {
    const message =
      'This approval cannot be remembered: its tool has no `approval.remember`, what asks is about this one call alone, or its preview gave the session a new label.';
    return { why: 'invalid', error: { code: 'invalid_request', message } };
  }
  return undefined;
}
