import { hasQuorum } from '../../policy/decide/voting.js';
import { canonicalJson, isObject, type Json } from '../../policy/values/json.js';
import type { Tool } from '../../policy/policy.js';
import { describeMoves } from '../../policy/call/binding.js';
import type { CallRow } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { about } from '../../store/calls/end-call.js';
import type { Tx } from '../../store/store.js';
import { judgeCall, waitForLookup } from '../admit/judge-call.js';
import {
  ask,
  decideUnderLock,
  deny,
  failPreview,
  isPermitted,
  proceed,
  type Permitted,
  type Verdict,
} from '../admit/verdict.js';
import { isApproved, waitInLine, type Progress } from '../delay.js';
import type { Dependencies } from '../dependencies.js';
import { movesOf } from '../execute/definition.js';
import { standingVotes } from './count-vote.js';
import { coverByRemembered } from './remember.js';

/** Rolls the check's transaction back, so that the call keeps what it had drawn. */
class OverRate extends Error {
  constructor(readonly afterMs: number) {
    super('it is waiting for its rate limit');
  }
}

/** How long an approved call must wait for a rate limit that later calls have filled, unless that outlasts an approval. */
function rateWait({ answeredAt }: CallRow, { decision, tool }: Verdict): number | undefined {
  if (!answeredAt || !tool || decision.verdict !== 'deny' || decision.error.code !== 'rate_limited')
    return undefined;
  const ms = Number(decision.error.details?.retry_after_seconds) * 1000;
  return Date.now() + ms <= answeredAt.getTime() + Math.max(tool.outageMs, tool.approvers.timeoutMs)
    ? Math.max(ms, 1)
    : undefined;
}

/** Postgres gives rows in any order that it likes. */
function previewText({ preview }: Tool, value: Json | undefined): string {
  const unordered = preview?.kind === 'sql' && isObject(value) && Array.isArray(value.rows);
  return canonicalJson([
    unordered ? { ...value, rows: (value.rows as Json[]).map(canonicalJson).sort() } : value,
  ]);
}

/** What differs from the call that people approved, apart from its target. */
function whatChanged(call: CallRow, { tool, changes }: Permitted): string | undefined {
  if (tool.fingerprint !== call.fingerprint) return "tool's definition";
  if (canonicalJson(changes.args) !== canonicalJson(call.args)) return 'arguments';
  return previewText(tool, changes.preview?.value) === previewText(tool, call.preview?.value)
    ? undefined
    : 'preview';
}

async function lostItsQuorum(tx: Tx, call: CallRow): Promise<boolean> {
  const { approval } = call;
  if (!approval) return false;
  const votes = await standingVotes(tx, call, approval);
  return votes.length < approval.votes.length && !hasQuorum({ ...approval, votes });
}

/** The second check: what was approved is what runs, where it was approved to, and only if policy, facts and switches still allow it. */
export async function checkAgain(deps: Dependencies, context: CallContext): Promise<Progress> {
  const { call } = context;
  if (call.state !== 'ready') return call;
  const judgement = await judgeCall(deps, context, call.args);
  const waiting = await waitForLookup(deps, context, judgement);
  if (waiting) return waiting;
  const approved = isApproved(call);
  const moves = approved && judgement.tool ? await movesOf(deps, call, judgement.tool) : [];
  try {
    return await deps.store.transact(async (tx) => {
      if ('fault' in judgement) return failPreview(tx, call, judgement);
      const verdict = await decideUnderLock(tx, call, judgement);
      const afterMs = rateWait(call, verdict);
      if (afterMs !== undefined) throw new OverRate(afterMs);
      if (!isPermitted(verdict)) return deny(tx, call, verdict);
      if (!approved) {
        const needsPerson = verdict.decision.verdict === 'require_approval';
        const settled = needsPerson ? await coverByRemembered(tx, call, verdict) : verdict;
        return settled ? proceed(tx, context, settled, 'checked_again') : ask(tx, call, verdict);
      }

      if (moves.length > 0) {
        // The agent can read why people are asked again, so where it moved to is for the record alone.
        tx.audit({ ...about(call), event: 'target_moved', data: { moved: describeMoves(moves) } });
        return ask(tx, call, verdict, 'The system that it runs on changed after the call was approved.');
      }
      if (await lostItsQuorum(tx, call))
        return ask(tx, call, verdict, 'A key or a sign-in that approved the call has been revoked.');
      const changed = whatChanged(call, verdict);
      if (changed) return ask(tx, call, verdict, `The ${changed} changed after the call was approved.`);
      return proceed(
        tx,
        context,
        { ...verdict, changes: { ...verdict.changes, digest: call.digest } },
        'checked_again',
      );
    });
  } catch (error) {
    if (!(error instanceof OverRate)) throw error;
    // This wait can outlast `outage_wait`, and all has just answered, so a later outage counts from its own start.
    const delay = call.delay?.outageAt === undefined ? call.delay : { alerted: call.delay.alerted };
    return waitInLine(deps, { ...call, delay }, error.message, { afterMs: error.afterMs });
  }
}
