import type { State } from './lifecycle.js';
import { traitsOf } from '../actions/traits.js';
import type { Tool } from '../policy.js';

const CONDITION = ', where its `when` allows';

/** For approvers and the record: how the effect would be undone, without anything from the environment. */
export function describeUndo({ undo, undoWhen }: Tool): string | undefined {
  if (!undo) return undefined;
  const via = `${traitsOf(undo).called}${'upstreamName' in undo ? ` ${undo.upstreamName}` : ''}`;
  return undoWhen ? via + CONDITION : via;
}

/** A description of an undo that keeps its condition, and says nothing of how it works. */
export function withoutMeans(via: string): string {
  return via.endsWith(CONDITION) ? `Toolgate${CONDITION}` : 'Toolgate';
}

/** Why a rollback would have to leave a call's effect in place, if it would. */
export function whyNotUndoable({ state, undo }: { state: State; undo?: object }): string | undefined {
  if (state === 'in_doubt') return 'nobody knows whether it took effect; settle it first';
  if (state === 'released') return 'the client ran it, not Toolgate';
  return undo ? undefined : 'its tool has no undo';
}
