import { rowsIn } from '../actions/traits.js';
import type { Action, Purpose } from '../policy.js';
import { canonicalJson, hashOf, type Json, type JsonObject } from '../values/json.js';

/**
 * Where a tool's actions go, in words that hold no credential. `run` is the system that its run reaches, and a key such
 * as `run SHOP_ID` stands for a variable that the action takes from the environment.
 */
export type Targets = Record<string, string>;

/** Parts of a target that say there is nothing to name, and the part that version 3 added. */
export const NOTHING = { role: 'no role', addresses: 'no other address' };
export const SETTINGS = 'connection settings';

/** What a verdict, a vote and a claim are for. Without a `proposal`, it is a tool's own. */
export interface Binding {
  /** 1 has no targets, and 2 has them without `SETTINGS`. What it lacks can be read from the call's own manifest. */
  version: 1 | 2 | 3;
  fingerprint?: string;
  targets: Targets;
  proposal?: { args?: JsonObject; preview?: Json; previewBy?: Action };
}

export type Move = { from: string; to: string };
export type Difference = { in: "tool's definition" | 'arguments' | 'preview' } | ({ in: 'target' } & Move);

export function bindingOf(
  { fingerprint, targets }: { fingerprint?: string; targets?: Targets } = {},
  proposal?: Binding['proposal'],
): Binding {
  const version = !targets ? 1 : Object.keys(targets).some((part) => part.endsWith(SETTINGS)) ? 3 : 2;
  return { version, fingerprint, targets: targets ?? {}, proposal };
}

/** Every way in which `now` is not what was bound `then`. With `purposes`, only those actions' targets count. */
export function differences(then: Binding, now: Binding, purposes?: Purpose[]): Difference[] {
  const found = new Map<string, Difference>();
  const note = (difference: Difference): unknown => found.set(canonicalJson(difference), difference);
  for (const [part, from] of Object.entries(then.targets)) {
    const to = now.targets[part] ?? from;
    const counts = purposes?.some((purpose) => part.split(' ')[0] === purpose) ?? true;
    if (to !== from && counts) note({ in: 'target', from, to });
  }
  if (then.fingerprint !== now.fingerprint) note({ in: "tool's definition" });
  if (!now.proposal) return [...found.values()];

  const { args, preview, previewBy } = now.proposal;
  const text = (value: Json | undefined): string => {
    const rows = rowsIn(previewBy, value)?.rows.map(canonicalJson).sort();
    return canonicalJson([rows ? { ...(value as JsonObject), rows } : value]);
  };
  if (canonicalJson(then.proposal?.args) !== canonicalJson(args)) note({ in: 'arguments' });
  if (text(then.proposal?.preview) !== text(preview)) note({ in: 'preview' });
  return [...found.values()];
}

export function movesAmong(found: Difference[]): Move[] {
  return found.flatMap((one) => (one.in === 'target' ? { from: one.from, to: one.to } : []));
}

export function describeMoves(moves: Move[]): string {
  return moves.map(({ from, to }) => `from ${from} to ${to}`).join(', and ');
}

/** What a vote is for. A change in any part makes a new digest, on which no one has voted. */
export function digestOf(
  id: string,
  { fingerprint, targets, proposal: { args, preview } = {} }: Binding,
): string {
  return hashOf([id, fingerprint, args, preview === undefined ? [] : [preview], targets]);
}

/** What a remembered approval is for, as `version` wrote it. */
export function definitionOf({ fingerprint, targets, version: own }: Binding, version = own): string {
  const parts = Object.entries(targets).filter(
    ([part, to]) => !Object.values(NOTHING).includes(to) && (version > 2 || !part.endsWith(SETTINGS)),
  );
  return hashOf([fingerprint, version > 1 ? Object.fromEntries(parts) : null]);
}
