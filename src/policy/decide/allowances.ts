import Big from 'big.js';
import type { Caller } from './grants.js';
import type { Ceiling, Manifest } from '../manifest/schema.js';
import type { LimitScope, Rate } from '../values/quantities.js';

/** What a call would take from one counter. */
export interface Draw {
  kind: 'rate' | 'budget';
  /** The tool, or the budget. */
  name: string;
  per: LimitScope;
  bucket: string;
  amount: number;
  limit: number;
  /** Null for a budget that never refills. */
  windowMs: number | null;
  onExceed: Ceiling['on_exceed'];
  warnAt: number;
}

export interface Level {
  used: number;
  /** When enough of `used` will have left the window for the draw to fit; absent if it fits, or never will. */
  retryAfterMs?: number;
}

export type Levels = Record<string, Level>;

/** A child draws on every agent above it too, so that delegating under a new name opens no new allowance. */
function holders(per: LimitScope, caller: Caller): string[] {
  if (per === 'agent') return [...new Set(caller.agents)];
  return [per === 'principal' ? caller.principal.id : per === 'session' ? caller.rootId : ''];
}

export function rateDraws(name: string, rates: Rate[], caller: Caller): Draw[] {
  return rates.flatMap(({ count, windowMs, per }) =>
    holders(per, caller).map((holder): Draw => {
      const bucket = JSON.stringify(['rate', name, windowMs, per, holder]);
      return {
        kind: 'rate',
        name,
        per,
        bucket,
        amount: 1,
        limit: count,
        windowMs,
        onExceed: 'deny',
        warnAt: Infinity,
      };
    }),
  );
}

export function budgetDraws(name: string, ceilings: Ceiling[], amount: number, caller: Caller): Draw[] {
  return ceilings.flatMap(({ limit, per, window: windowMs = null, on_exceed: onExceed, warn_at: warnAt }) =>
    holders(per, caller).map((holder): Draw => {
      const bucket = JSON.stringify(['budget', name, windowMs, per, holder]);
      return { kind: 'budget', name, per, bucket, amount, limit, windowMs, onExceed, warnAt };
    }),
  );
}

/** The budgets that model tokens count against: those with `meter: tokens`, or named `tokens`. */
export function tokenBudgets({ budgets }: Manifest): string[] {
  return Object.entries(budgets)
    .filter(([name, ceilings]) => ceilings.some(({ meter }) => (meter ?? name) === 'tokens'))
    .map(([name]) => name);
}

export function usedAfter({ amount }: Draw, { used }: Level): number {
  return new Big(used).plus(amount).toNumber();
}

export function exceeds(draw: Draw, level: Level): boolean {
  return usedAfter(draw, level) > draw.limit;
}

export function nearlySpent(draw: Draw, level: Level): boolean {
  return usedAfter(draw, level) >= draw.limit * draw.warnAt;
}

export function describeUse(draw: Draw, used: number): string {
  return `${used} of ${draw.limit} in the budget \`${draw.name}\` (${draw.per === 'global' ? 'global' : `per ${draw.per}`}) is used`;
}
