import type { Tool } from '../../policy/policy.js';
import { describeUndo } from '../../policy/call/undoable.js';
import { moveCall, OVERDUE_MS, type CallRow, type Changes } from '../../store/calls/calls.js';
import { requireEnabled, type CallContext } from '../../store/calls/context.js';
import { about } from '../../store/calls/end-call.js';
import { addWritten, plantedIn } from '../../store/sessions/provenance.js';
import type { Tx } from '../../store/store.js';
import type { Dependencies } from '../dependencies.js';
import type { ToolInvocation } from './screen.js';
import { fetchUndoInput } from './undo-input.js';

/** After its deadline, an attempt has this long to record its outcome before another may speak for it. */
const GRACE_MS = 2000;
/** After the ledger has been away, a worker that holds an outcome gets this long to record it. */
const RECOVERY_MS = 5000;

/** A call whose attempt is claimed, and the time by which that attempt must be over. */
export interface Claim {
  call: CallRow;
  deadline: number;
}

export function leaseFor({ timeoutMs }: Tool): { deadline: number; leaseUntil: Date } {
  const deadline = Date.now() + timeoutMs;
  return { deadline, leaseUntil: new Date(deadline + GRACE_MS) };
}

/** How long it is until an attempt that has recorded no outcome may be given up for lost. */
export function untilLost({ health }: Dependencies, { leaseUntil }: CallRow): number {
  return Math.max(leaseUntil?.getTime() ?? 0, health.failedAt + RECOVERY_MS) - Date.now();
}

/** Of any number of workers, one wins; the rest throw `StaleCall`. */
async function takeAttempt(tx: Tx, call: CallRow, tool: Tool, changes: Changes): Promise<Claim> {
  const { deadline, leaseUntil } = leaseFor(tool);
  const attempt = call.attempt + 1;
  const dueAt = new Date(leaseUntil.getTime() + OVERDUE_MS);
  const claimed = await moveCall(tx, call, { ...changes, attempt, leaseUntil, dueAt });
  const data = { digest: call.digest, attempt, undo: claimed.undo?.via ?? null, target: call.targets?.run };
  tx.audit({ ...about(call), event: 'claimed', data });
  return { call: claimed, deadline };
}

/** Puts the undo on record with all that it reads, and claims an attempt. Throws a `LookupError` if the undo would lack something. */
export async function claim(
  deps: Dependencies,
  { call, session, labels }: CallContext,
  invocation: ToolInvocation,
): Promise<Claim> {
  const { tool } = invocation;
  const planted = labels.untrusted && (await plantedIn(deps.store, session, invocation.args));
  const undoInput = await fetchUndoInput(deps, invocation);
  return deps.store.transact(async (tx) => {
    await requireEnabled(tx, call);
    await addWritten(tx, session, planted, { call: call.id, tool: call.tool });
    const via = undoInput === false ? undefined : describeUndo(tool);
    return takeAttempt(tx, call, tool, {
      state: 'executing',
      executedAt: new Date(),
      undo: via === undefined ? undefined : { via, attempt: 0 },
      undoState: via === undefined ? undefined : 'recorded',
      undoInput: undoInput || undefined,
    });
  });
}

/** Claims another attempt after one whose outcome is unknown. A fence changes nothing, so no switch stops it. */
export async function claimAgain(
  { store }: Dependencies,
  call: CallRow,
  tool: Tool,
  fence: boolean,
): Promise<Claim> {
  const claimed = await store.transact(async (tx) => {
    if (!fence) await requireEnabled(tx, call);
    return takeAttempt(tx, call, tool, { delay: { outageAt: Date.now(), ...call.delay } });
  });
  // A switch ends the calls that wait, and so races their first claim for the row. It leaves this one's row alone.
  if (!fence) await requireEnabled(store, call);
  return claimed;
}
