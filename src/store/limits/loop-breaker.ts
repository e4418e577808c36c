import type { Manifest } from '../../policy/manifest/schema.js';
import type { CallRow } from '../calls/calls.js';
import { raiseAbout } from '../notices/notices.js';
import type { Tx } from '../store.js';
import { turnOff } from './switches.js';

// These say when to come back or come from a switch, and a burst of them is a limit at work, not a loop.
const NOT_A_LOOP = new Set(['rate_limited', 'budget_exceeded', 'tool_disabled', 'unknown_tool']);

export async function clearStreaks(tx: Tx, { rootId, tool }: CallRow): Promise<void> {
  await tx.query('delete from streaks where root_id = $1 and tool = $2', [rootId, tool]);
}

/** The loop breaker: counts a call that failed or was denied, and suspends its tool for the family when it is one too many. */
export async function countFailure(tx: Tx, call: CallRow, breaker: Manifest['loop_breaker']): Promise<void> {
  if (!breaker || NOT_A_LOOP.has(call.error?.code ?? '')) return;
  // Retrying through an outage is what the agent was told to do.
  if (call.error?.details?.retryable) return;
  const destructive =
    call.state !== 'denied' && (call.sideEffect === 'destructive' || call.sideEffect === 'irreversible');
  const streaks = await tx.query<{ kind: string; length: number }>(
    `insert into streaks select $1, $2, unnest($3::text[]), 1
     on conflict (root_id, tool, kind) do update set length = streaks.length + 1 returning kind, length`,
    [call.rootId, call.tool, [call.requestHash, ...(destructive ? ['destructive'] : [])]],
  );
  const broken = streaks.find(
    ({ kind, length }) => length >= (kind === 'destructive' ? breaker.destructive_failures : breaker.repeats),
  );
  if (!broken) return;

  const what = broken.kind === 'destructive' ? 'its calls failed' : 'the same call failed or was refused';
  const reason = `${what} ${broken.length} times with no success between`;
  const until = new Date(Date.now() + breaker.suspend_for);
  await turnOff(tx, {
    kind: 'suspension',
    name: `${call.rootId}/${call.tool}`,
    actor: 'loop breaker',
    reason,
    until,
  });
  await clearStreaks(tx, call);
  await raiseAbout(tx, call, 'loop_broken', `${call.tool} is suspended for a session because ${reason}.`);
}
