import { defineQuery, defineSignal } from '@temporalio/workflow';

/**
 * A workflow's input. The request itself is in Postgres, so history holds no arguments and no token:
 * `proof` is a keyed hash of this one id, which every activity checks.
 */
export interface Ticket {
  id: string;
  proof: string;
  /** The tool, or what is rolled back. For display only. */
  subject: string;
  /** A hint that the tool only reads. What runs is still up to the verdict. */
  reads?: true;
}

/** A person's answer. `proof` covers `ballot`, the stored vote that counts; the other fields are for display. */
export interface Vote {
  ballot: string;
  proof: string;
  approver: string;
  verdict: 'approve' | 'reject' | 'edit';
  digest: string;
}

/** A local activity that has to wait longer than this for its retry frees the workflow, so that another worker can take it. */
export const LOCAL_RETRY_MS = 1000;

export const voteSignal = defineSignal<[Vote]>('vote');

/** Says only that the ledger has changed, as after a cancellation or a kill switch, so it needs no proof. */
export const wakeSignal = defineSignal('wake');

export const progressQuery = defineQuery<string>('progress');

export interface Waiting {
  step: 'approval';
  summary: string;
  expiresInMs: number;
  escalatesInMs?: number;
}

export interface Connecting {
  step: 'connect';
  summary: string;
  expiresInMs: number;
}

export interface Outcome {
  step: 'done';
  status: string;
  summary: string;
}

export interface Pause {
  /** Set when the step must be tried again after a pause: something is away or busy, or an attempt may still be at work. */
  afterMs?: number;
}

export interface Judging extends Pause {
  step: 'admit' | 'check';
}

export interface Dispatch extends Pause {
  step: 'read' | 'effect';
  timeoutMs: number;
  /** Set for a read that may outlast a local activity. */
  long?: true;
}

/** What the ledger says comes next for a call. Every activity returns it. */
export type Next = Waiting | Connecting | Judging | Dispatch | Outcome;

export interface CallActivities {
  /** Validates, authorizes and previews. For a call that is past that, it says where the call stands. */
  admit(ticket: Ticket): Promise<Next>;
  /** `admit` and, if the verdict is to read, `read`: a second activity would cost more than most reads do. */
  admitAndRead(ticket: Ticket): Promise<Next>;
  countVote(ticket: Ticket, vote: Vote): Promise<Next>;
  escalate(ticket: Ticket): Promise<Next>;
  expire(ticket: Ticket): Promise<Next>;
  withdraw(ticket: Ticket): Promise<Next>;
  lookAgain(ticket: Ticket): Promise<Next>;
  checkAccount(ticket: Ticket): Promise<Next>;
  checkAgain(ticket: Ticket): Promise<Next>;
  read(ticket: Ticket): Promise<Next>;
  execute(ticket: Ticket): Promise<Next>;
}

export interface UndoStep {
  call: string;
  tool: string;
  timeoutMs: number;
  taskQueue: string;
  /** How long to wait for a worker on that queue. */
  outageMs?: number;
}

/** What a rollback would make of a call just now. With no `reason`, it would undo it. */
export interface Foreseen {
  reason?: string;
  needsForce?: true;
}

export interface RollbackActivities {
  /** Looks for later changes to `calls`, newest first, and changes nothing. Those that it could not look at are left out. */
  foresee(ticket: Ticket, calls: string[]): Promise<Record<string, Foreseen>>;
  /** The newest call that is still to be dealt with. */
  nextToUndo(ticket: Ticket): Promise<UndoStep | null>;
  /** `afterMs` when it must be tried again after a pause. */
  undo(ticket: Ticket, call: string): Promise<{ summary: string; afterMs?: number }>;
  /** Records that no worker saw the undo through. */
  giveUpUndo(ticket: Ticket, call: string): Promise<void>;
  report(ticket: Ticket): Promise<string>;
}
