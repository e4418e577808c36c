// An undo that restores earlier state must not overwrite what has changed since. This takes the look before it.
import type { Checked } from '../../dispatch/checked.js';
import { changesBetween, onlyStamps, rewound, stateOf } from '../../policy/call/later-changes.js';
import { scopeFor } from '../../policy/context/scope.js';
import { own, type Json, type JsonObject } from '../../policy/values/json.js';
import type { CallRow } from '../../store/calls/calls.js';
import { addRestoration, isRestoration, laterCallsOn } from '../../store/calls/rollbacks.js';
import type { Dependencies } from '../dependencies.js';
import { beforeEffect, look, lookupOf, openSight, openUndoInput, type Sight } from '../execute/undo-input.js';

const MISSED = 'what it left could not be read at the time, so a later change cannot be ruled out';
const MOST_NAMED = 5;

export interface Finding {
  /** Why the call is to be left, if it is. It names fields and never their values, which may be secret. */
  left?: string;
  /** The names under which all is just as the call left it. */
  untouched: string[];
}

interface Circumstances {
  /** For a plan: the calls that will have been undone by then. */
  undone?: Set<string>;
  /** Set when an undo has been sent, and may have worked. */
  again?: boolean;
}

/** One call's view of the records that its undo depends on. */
class Records {
  constructor(
    private readonly deps: Dependencies,
    private readonly checked: Checked,
    private readonly sight: Sight,
  ) {}

  /** Throws a `LookupError`. */
  now(names: string[]): Promise<JsonObject> {
    const after = { result: openUndoInput(this.deps, this.checked.call).result, mayBeGone: names };
    return look(this.deps, { ...this.checked.invocation, after }, names);
  }

  markOf(name: string, value: Json): string {
    const state = stateOf(lookupOf(this.checked.invocation, name), value);
    return this.deps.store.keyring.lastingName('check', 'record', this.sight[name]?.at ?? '', state);
  }

  /** Whether `now` is the state `then` in which `call` left a record, or differs from it only by our own undos. */
  async isStill(call: CallRow, name: string, then: Json, now: Json): Promise<boolean> {
    const [was, is] = [this.markOf(name, then), this.markOf(name, now)];
    return was === is || isRestoration(this.deps.store, call, was, is);
  }

  /** What later calls of the family, which still stand, did to the same records. Newest first. */
  async laterSteps(): Promise<{ call: CallRow; name: string; before: Json; after: Json }[]> {
    const mine = Object.entries(this.sight);
    const later = await laterCallsOn(
      this.deps.store,
      this.checked.call,
      mine.map(([, { at }]) => at),
    );
    return later.flatMap((call) => {
      const [theirs, earlier] = [
        Object.entries(openSight(this.deps, call) ?? {}),
        beforeEffect(this.deps, call),
      ];
      return mine.flatMap(([name, { at }]) => {
        const [theirName = '', seen] = theirs.find(([, one]) => one.at === at) ?? [];
        const before = own(earlier, theirName);
        return seen && before !== undefined ? { call, name, before, after: seen.value } : [];
      });
    });
  }
}

/** Looks at what a call's undo would overwrite. Throws a `LookupError` when that cannot be done just now. */
export async function findLaterChanges(
  deps: Dependencies,
  checked: Checked,
  { undone, again }: Circumstances = {},
): Promise<Finding> {
  const { call, invocation } = checked;
  const { tool, session, args } = invocation;
  const watch = tool.undoWatch;
  // A call of an earlier release, or of a tool that compared nothing then, rolls back as it did.
  if (!watch || !call.undo?.watched) return { untouched: [] };
  const sight = openSight(deps, call);
  if (!sight || watch.names.some((name) => !own(sight, name))) return { left: MISSED, untouched: [] };

  const records = new Records(deps, checked, sight);
  const [now, steps] = await Promise.all([records.now(watch.names), records.laterSteps()]);
  const then = Object.fromEntries(watch.names.map((name) => [name, sight[name]?.value ?? null]));
  const given = { result: openUndoInput(deps, call).result, call: { id: call.id, key: `${call.id}:undo` } };
  const at = Date.now();
  const changes = (from: JsonObject, to: JsonObject): string[] =>
    changesBetween(watch, from, to, (values) =>
      scopeFor({ caller: session, args, now: at, values: { ...values, ...given } }, tool),
    );

  for (const { call: later, name, before, after } of steps.filter((step) => undone?.has(step.call.id))) {
    const stands = await records.isStill(later, name, after, now[name] ?? null);
    now[name] = stands ? before : (rewound(now[name], before, after) ?? null);
  }
  const untouched: string[] = [];
  for (const [name, value] of Object.entries(then)) {
    if (!(await records.isStill(call, name, value, now[name] ?? null))) continue;
    now[name] = value;
    untouched.push(name);
  }

  let changed = changes(then, now);
  const earlier = { ...then, ...beforeEffect(deps, call) };
  if (again && changed.length > 0 && changes(earlier, now).length === 0) changed = [];
  // It can look untouched though a later call changed it, if somebody then chose the same value again.
  for (const { call: later, name, before, after } of steps)
    if (
      changed.length === 0 &&
      !undone?.has(later.id) &&
      records.markOf(name, before) === records.markOf(name, then[name] ?? null)
    )
      changed = changes(then, { ...then, [name]: after });
  if (changed.length === 0) return { untouched };
  const gone = changed.find((name) => now[name] === null && then[name] !== null);
  if (gone) return { left: `\`${gone}\` has gone since the call`, untouched };
  const named = changed.slice(0, MOST_NAMED).map((path) => `\`${path}\``);
  const more = changed.length > MOST_NAMED ? ` and ${changed.length - MOST_NAMED} more` : '';
  return {
    left: `${named.join(', ')}${more} changed after the call, and its undo would overwrite that`,
    untouched,
  };
}

/** After an undo, notes how the records that it put back now read, so that earlier calls do not take that for a later change. */
export async function noteRestored(
  deps: Dependencies,
  checked: Checked,
  { untouched }: Finding,
): Promise<void> {
  if (untouched.length === 0) return;
  const before = beforeEffect(deps, checked.call);
  const records = new Records(deps, checked, openSight(deps, checked.call) ?? {});
  const now = await records.now(untouched.filter((name) => Object.hasOwn(before, name)));
  for (const [name, value] of Object.entries(now)) {
    const [was, became] = [records.markOf(name, before[name] ?? null), records.markOf(name, value)];
    // An undo that was not made from this record, as one that moves a file back, may have brought a later change along.
    const ours = checked.invocation.tool.undoReads.includes(name) || onlyStamps(before[name], value);
    if (was !== became && ours) await addRestoration(deps.store, checked.call.id, was, became);
  }
}
