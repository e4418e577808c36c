import type { Purpose } from '../policy.js';

/**
 * Where a tool's actions go, in words that hold no credential. `run` is the system that its run reaches, and a key such
 * as `run SHOP_ID` stands for a variable that the action takes from the environment.
 */
export type Targets = Record<string, string>;

/** The target of a SQL action whose database names no role. */
export const NO_ROLE = 'no role';

/** For an MCP server or an API with no address under a name like a credential's. */
export const NO_ADDRESSES = 'no other address';

export interface Move {
  from: string;
  to: string;
}

/** What points elsewhere in `present` than in `recorded`, for the given actions or for all. */
export function movesBetween(recorded: Targets, present: Targets, purposes?: Purpose[]): Move[] {
  const moves = new Map<string, Move>();
  for (const [key, from] of Object.entries(recorded)) {
    const to = present[key] ?? from;
    if (to !== from && (purposes?.some((purpose) => key.split(' ')[0] === purpose) ?? true))
      moves.set(`${from}\n${to}`, { from, to });
  }
  return [...moves.values()];
}

export function describeMoves(moves: Move[]): string {
  return moves.map(({ from, to }) => `from ${from} to ${to}`).join(', and ');
}
