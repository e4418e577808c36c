import { setTimeout as sleep } from 'node:timers/promises';
import { masked } from '../config/known-secrets.js';
import type { Masked } from '../masking/redactor.js';
import type { Tool } from '../policy/policy.js';
import { markDelay, OVERDUE_MS, moveCall, type CallRow, type Changes } from '../store/calls/calls.js';
import { delayWith, type AccountWait, type Delay, type Wait } from '../store/calls/phase.js';
import { raiseAbout } from '../store/notices/notices.js';
import type { Tx } from '../store/store.js';
import type { Dependencies } from './dependencies.js';
import { auditCall } from '../store/audit/events.js';

/** The call as it stands, and how long to pause first if the step has to be tried again. */
export type Progress = CallRow & { afterMs?: number };

/** Something that a call needs is away. "Could not ask" is not "no", so the call waits, up to `limitMs` in all. */
export interface Outage {
  /** For operators. */
  cause: string;
  limitMs: number;
  retryAfterMs?: number;
  /** Set when the tool ran out of time. `limitMs` then leaves out what the call waited for before that. */
  slow?: boolean;
  /** When the request that failed began. Default: now. */
  since?: number;
}

export const LONGEST_PAUSE_MS = 30_000;
const ALERT_AFTER_MS = 60_000;

export function isApproved({ answeredAt }: CallRow): boolean {
  return answeredAt !== undefined;
}

/** How long a fact, a preview or a secret is waited for. With no votes to lose, an agent is better served by a quick answer. */
export function lookupLimit(call: CallRow, { outageMs }: Tool): number {
  return isApproved(call) ? outageMs : Math.min(outageMs, 1000);
}

/** Half as long as the wait so far, which makes an exponential back-off without a count to keep. */
function backOff(waitedMs: number, longestMs: number): number {
  return Math.round(Math.min(Math.max(waitedMs / 2, 250), longestMs) * (0.75 + Math.random() / 4));
}

/** The pause before the next try. Undefined when the time is up, or would be by then. */
function pauseFor(
  since: number,
  { limitMs, retryAfterMs = 0 }: Pick<Outage, 'limitMs' | 'retryAfterMs'>,
): number | undefined {
  const waited = Date.now() - since;
  const left = limitMs - waited;
  if (left <= 0 || retryAfterMs > left) return undefined;
  return Math.max(retryAfterMs, Math.min(backOff(waited, LONGEST_PAUSE_MS), left));
}

type Shown = { fault?: Masked<string>; afterMs?: number; alert?: boolean };

/** The one way that a call is made to wait, on its workflow's timer. Operators see `fault`, and with `alert` are told. */
export async function putOff(
  tx: Tx,
  call: CallRow,
  wait: Wait,
  { fault, afterMs = 0, alert }: Shown,
): Promise<Progress> {
  const {
    id: account,
    service,
    url,
    expiresAt = Date.now() + afterMs,
  }: Partial<AccountWait> = 'account' in wait ? wait.account : {};
  const delay: Delay = { ...delayWith(call, wait), ...(alert && { alerted: true }) };
  const dueAt = call.dueAt && new Date(Math.max(call.dueAt.getTime(), expiresAt + OVERDUE_MS));
  const waiting = { ...call, delay, fault, dueAt, afterMs };
  await markDelay(tx, waiting);
  if (account && account === call.delay?.account?.id) return waiting;

  if (account) tx.announce(call.id, waiting);
  if (account) auditCall(tx, call, 'account_requested', { account, service });
  else if (!call.delay) auditCall(tx, call, 'delayed');
  const why = account
    ? ` until its ${service} account is connected, at ${url}`
    : '. It shows why, and an operator can cancel it.';
  if (alert && (account || !call.delay?.alerted))
    await raiseAbout(tx, call, 'call_delayed', `A call to ${call.tool} is delayed${why}`);
  return waiting;
}

/** Has a call wait out an outage, with `changes` in the same transaction. Undefined, with nothing changed, when the time is up. */
export async function waitOut(
  deps: Dependencies,
  call: CallRow,
  outage: Outage,
  changes?: Changes,
): Promise<Progress | undefined> {
  const since = call.delay?.outageAt ?? outage.since ?? Date.now();
  const slowSince = outage.slow ? (call.delay?.slowAt ?? Date.now()) : undefined;
  const afterMs = pauseFor(slowSince ?? since, outage);
  if (afterMs === undefined) return undefined;
  const alert = Date.now() + afterMs - since > ALERT_AFTER_MS;
  const shown = { fault: masked(deps, outage.cause), alert, afterMs };
  const wait = { for: 'outage', since, slowSince } as const;
  return deps.store.transact(async (tx) =>
    putOff(tx, changes ? await moveCall(tx, call, changes) : call, wait, shown),
  );
}

/** Has a call wait its turn. That never ends it, but after `alertAfterMs` operators are told, and can. */
export async function waitInLine(
  deps: Dependencies,
  call: CallRow,
  cause: string,
  { afterMs, alertAfterMs }: { afterMs?: number; alertAfterMs?: number } = {},
): Promise<Progress> {
  const { tools, manifest } = deps.policies.current;
  const since = call.delay?.queuedAt ?? Date.now();
  const waited = Date.now() - since;
  const alert = waited >= (alertAfterMs ?? tools.get(call.tool)?.outageMs ?? manifest.defaults.outage_wait);
  afterMs ??= backOff(waited / 4, 8000) + Math.round(Math.random() * 1500);
  const onRecord =
    call.delay?.queuedAt !== undefined &&
    (!alert || call.delay.alerted) &&
    (call.dueAt?.getTime() ?? Infinity) > Date.now() + afterMs;
  if (onRecord) return { ...call, afterMs };
  const shown = { fault: masked(deps, cause), alert, afterMs };
  return deps.store.transact((tx) => putOff(tx, call, { for: 'turn', since }, shown));
}

/**
 * Repeats `work` in this process, for a step that holds something which no other worker has, such as a tool's answer.
 * `outageOf` says whether an error is worth waiting out. The pauses are short, because a caller is waiting too.
 */
export async function keepTrying<T>(
  { health }: Dependencies,
  work: (tries: number) => Promise<T>,
  outageOf: (error: unknown) => Pick<Outage, 'limitMs' | 'retryAfterMs'> | undefined,
): Promise<T> {
  for (let [since, tries] = [Date.now(), 0]; ; tries++) {
    try {
      return await work(tries);
    } catch (error) {
      const outage = health.stopped ? undefined : outageOf(error);
      const pause = outage && pauseFor(since, outage);
      if (pause === undefined) throw error;
      await sleep(Math.max(outage?.retryAfterMs ?? 0, Math.min(pause, 1000)));
    }
  }
}
