import type { Status } from './call.js';

/** A call's state in the ledger. It is finer than `Status`, which shows the first three as `running`. */
export type State = 'received' | 'ready' | 'executing' | Exclude<Status, 'running'>;

const NOT_RUN = ['denied', 'expired', 'cancelled', 'failed'] as const;

/** Every move that a call can make. The ledger refuses any other. */
export const MOVES: Record<State, readonly State[]> = {
  received: ['pending_approval', 'ready', 'previewed', 'released', 'rejected', ...NOT_RUN],
  previewed: ['received'],
  pending_approval: ['pending_approval', 'ready', 'rejected', ...NOT_RUN],
  // A read can be repeated, so it needs no claim and goes straight to its outcome.
  ready: [
    'ready',
    'executing',
    'succeeded',
    'pending_approval',
    'previewed',
    'released',
    'rejected',
    ...NOT_RUN,
  ],
  // Back to `ready` when no attempt had an effect, to be judged again before the next.
  executing: ['executing', 'ready', 'succeeded', 'failed', 'in_doubt'],
  released: ['succeeded', 'failed'],
  in_doubt: ['succeeded', 'failed'],
  // A worker that was frozen can still report that an effect happened after all.
  failed: ['succeeded'],
  succeeded: ['succeeded', 'rolled_back'],
  denied: [],
  rejected: [],
  expired: [],
  cancelled: [],
  rolled_back: [],
};

export function statusOf(state: State): Status {
  return state === 'received' || state === 'ready' || state === 'executing' ? 'running' : state;
}

/** Whether the call is open and its effect has not been claimed, so that it can still be stopped. */
export function isStoppable(state: State): boolean {
  return state === 'received' || state === 'pending_approval' || state === 'ready';
}
