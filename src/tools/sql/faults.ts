import pg from 'pg';
import { isOutage, READ_ONLY } from '../../postgres/outage.js';
import { notReached, timedOut, unavailable, type ActionOf, type Invocation } from '../invocation.js';
import { describeError, type Fault, type Outcome } from '../outcome.js';

/** A refusal in Toolgate's own words. The transaction is rolled back. */
export class Refusal extends Error {
  constructor(
    message: string,
    readonly kind: Fault['code'] = 'resource_limit',
  ) {
    super(message);
  }
}

/** A write that reached its commit after its deadline. The transaction is rolled back. */
export class TooLate extends Error {}

/** A serialization failure, a deadlock and a lock time-out: another transaction was in the way. */
const CONFLICT = ['40001', '40P01', '55P03'];
/** A wrong password or user, and a database that does not exist. */
const NOT_LET_IN = /^(28|3D|42501)/;

function codeOf(error: unknown): string {
  return error instanceof pg.DatabaseError ? (error.code ?? '') : '';
}

/** A write met a server that takes none, as the old primary is after a fail-over. */
export function isDemoted(error: unknown, { mode }: ActionOf<'sql'>): boolean {
  return mode !== 'read' && codeOf(error) === READ_ONLY;
}

export function failedToConnect(error: unknown): Outcome {
  const outage = NOT_LET_IN.test(codeOf(error)) ? undefined : true;
  return unavailable(describeError(error), { outage, note: 'The database could not be reached.' });
}

/** With no commit sent, nothing can have changed, whatever went wrong. */
export function failedBeforeCommit(
  error: unknown,
  action: ActionOf<'sql'>,
  { context, timeoutMs }: Invocation,
): Extract<Outcome, { kind: 'failed' }> {
  const [code, detail] = [codeOf(error), describeError(error)];
  if (error instanceof Refusal) {
    const note = action.mode === 'read' ? error.message : `${error.message} Nothing was changed.`;
    return { kind: 'failed', code: error.kind, note, detail };
  }
  if (code === '57014') return { ...timedOut(timeoutMs), kind: 'failed' };
  // Postgres stops a slow statement before the deadline, and says so. Silence is the link's.
  if (error instanceof TooLate || context.signal.aborted) return notReached(timeoutMs);
  if (isOutage(error) || isDemoted(error, action) || CONFLICT.includes(code))
    return unavailable(detail, {
      outage: true,
      note: 'The database was not available. Nothing was changed.',
    });
  const said = code === 'P0001' ? (error as Error).message : undefined;
  return { kind: 'failed', code: 'tool_error', detail, said };
}

/** No error proves that a commit did not take: it may be a pooler's, or come from the wait for a standby. */
export function failedAtCommit(error: unknown): Outcome {
  const note = 'The database did not confirm the commit.';
  return { ...unavailable(describeError(error), { outage: true, note }), kind: 'unknown' };
}
