import { budgetDraws, describeUse, usedAfter, type Draw } from '../../policy/decide/allowances.js';
import { hashOf, own } from '../../policy/values/json.js';
import { hint } from '../../policy/values/suggest.js';
import { hasDrawn, lockLevels, takeDraws } from '../../store/limits/allowances.js';
import { newId } from '../../store/keyring.js';
import type { Session } from '../../store/sessions/sessions.js';
import { ToolgateError } from '../../api/error.js';
import type { Gate } from '../gate.js';
import { auditSession } from '../../store/audit/events.js';

function drawsOn({ policies }: Gate, session: Session, budget: string, amount: number): Draw[] {
  const { budgets } = policies.current.manifest;
  const ceilings = own(budgets, budget);
  if (!ceilings)
    throw new ToolgateError(
      400,
      'unknown_budget',
      `There is no budget \`${budget}\`${hint(budget, Object.keys(budgets))}`,
    );
  return budgetDraws(budget, ceilings, amount, session);
}

/** Counts usage that has already happened, so it is never refused, even past the ceiling. */
export function chargeUsage(
  gate: Gate,
  session: Session,
  { budget, amount, key, actor }: { budget: string; amount: number; key?: string; actor: string },
): Promise<{ exhausted: boolean; warnings: string[] }> {
  const draws = drawsOn(gate, session, budget, amount);
  const owner = key === undefined ? newId('use') : `use_${hashOf([session.id, budget, key])}`;
  return gate.store.transact(async (tx) => {
    const levels = await lockLevels(tx, draws);
    const fresh =
      key !== undefined && (await hasDrawn(tx, owner))
        ? draws.map((draw) => ({ ...draw, amount: 0 }))
        : draws;
    const warnings = await takeDraws(tx, owner, fresh, levels, { sessionId: session.id });
    if (fresh === draws) auditSession(tx, session, 'usage', { budget, amount }, { actor });
    return {
      warnings,
      exhausted: fresh.some((draw) => usedAfter(draw, levels[draw.bucket] ?? { used: 0 }) >= draw.limit),
    };
  });
}

/** The first of `budgets` that has nothing left for this session. */
export async function spentBudget(
  gate: Gate,
  session: Session,
  budgets: string[],
): Promise<{ message: string; retryAfterMs?: number } | undefined> {
  const draws = budgets.flatMap((budget) => drawsOn(gate, session, budget, 1));
  const levels = await lockLevels(gate.store, draws);
  const spent = draws.find(({ bucket, limit }) => (levels[bucket]?.used ?? 0) >= limit);
  const level = spent && levels[spent.bucket];
  return level && { message: `${describeUse(spent, level.used)}.`, retryAfterMs: level.retryAfterMs };
}
