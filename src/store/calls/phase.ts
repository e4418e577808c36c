import type { Approval } from '../../policy/call/call.js';
import type { CallRow } from './calls.js';

/** The account that a call, or its undo, is waiting for. */
export interface AccountWait {
  id: string;
  service: string;
  shared: boolean;
  /** Where it is connected. It holds no credential. */
  url: string;
  /** In milliseconds. */
  expiresAt: number;
}

/** What a call waits for: something that is away, its turn, or an account. */
export type Wait =
  | { for: 'outage'; since: number; slowSince?: number }
  | { for: 'turn'; since: number }
  | { for: 'account'; account: AccountWait };

/** How the ledger keeps a call's waits. Times are in milliseconds. */
export interface Delay {
  /** The manifest's `outage_wait` counts from here. */
  outageAt?: number;
  /** Since when the tool keeps running out of time. */
  slowAt?: number;
  queuedAt?: number;
  account?: AccountWait;
  alerted?: true;
  /** An attempt was claimed, and nobody knows how it ended. */
  unanswered?: true;
}

/** Where a call stands. Ask this, and not the columns that it is read from. */
export type Phase =
  | { is: 'asking'; approval: Approval }
  | { is: 'connecting'; account: AccountWait }
  /** A call is `checking` until its second check, and then `cleared` to be claimed or, if it is a read, sent. */
  | { is: 'judging' | 'checking' | 'cleared' | 'sending' | 'unanswered' | 'released' }
  | { is: 'in_doubt' | 'ended' | 'undoing' | 'undo_in_doubt' };

type Columns = Pick<CallRow, 'state' | 'approval' | 'delay' | 'checkedAt' | 'leaseUntil' | 'undoState'>;

export function phaseOf({ state, approval, delay, checkedAt, leaseUntil, undoState }: Columns): Phase {
  if (state === 'pending_approval' && approval) return { is: 'asking', approval };
  if (state === 'received' || state === 'ready') {
    if (delay?.account) return { is: 'connecting', account: delay.account };
    return { is: state === 'received' ? 'judging' : checkedAt ? 'cleared' : 'checking' };
  }
  // Earlier releases did not mark an unanswered attempt, but its lease had run out.
  if (state === 'executing')
    return { is: delay && (delay.unanswered ?? Number(leaseUntil) <= Date.now()) ? 'unanswered' : 'sending' };
  if (state === 'released' || state === 'in_doubt') return { is: state };
  return { is: undoState === 'running' ? 'undoing' : undoState === 'in_doubt' ? 'undo_in_doubt' : 'ended' };
}

/** What an open call waits for. That of a finished call is its undo's. */
export function awaitedAccount(call: CallRow): AccountWait | undefined {
  const phase = phaseOf(call);
  return phase.is === 'connecting' ? phase.account : undefined;
}

/** The call's waits, with one more. Whatever it waited for before an account counts for nothing after. */
export function delayWith({ state, delay }: CallRow, wait: Wait): Delay {
  if (wait.for === 'account') return { account: wait.account };
  const times =
    wait.for === 'turn' ? { queuedAt: wait.since } : { outageAt: wait.since, slowAt: wait.slowSince };
  return { ...delay, ...times, unanswered: state === 'executing' || undefined };
}
