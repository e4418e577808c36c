import type { Action } from '../../policy/policy.js';
import { test } from '../../policy/cel/expression.js';
import { scopeFor } from '../../policy/context/scope.js';
import { LookupError } from '../../policy/decide/judge.js';
import { own, type Json, type JsonObject } from '../../policy/values/json.js';
import type { CallRow, Changes } from '../../store/calls/calls.js';
import { lookUpFacts } from '../../dispatch/facts.js';
import type { Dependencies } from '../dependencies.js';
import type { Checked, ToolInvocation } from '../../dispatch/checked.js';
import { askTool } from '../../dispatch/dispatch.js';
import { addressOf, showsNothing } from '../../policy/call/later-changes.js';
import { rowsIn } from '../../policy/actions/traits.js';
import { describeUndo } from '../../policy/call/undoable.js';
import { saysGone, outageIn, problemOf, wholeAnswer } from '../../tools/outcome.js';

// An undo needs values as they were, and those may hold a secret. So they are kept sealed, and shown to nobody.

const TOO_MANY = 'the query gave more than `max_rows` rows';
const NO_UNDO = { undo: undefined, undoState: undefined, undoInput: undefined };

interface UndoInput {
  facts?: JsonObject;
  preview?: Json;
  /** What only `unchanged` reads, if it could be had. */
  compared?: JsonObject;
}

/** What a look just after the effect found under each name, and where. */
export type Sight = Record<string, { at: string; value: Json }>;

/** What puts the undo on record, with the facts and the preview that it reads. Throws a `LookupError` if it would lack one. */
export async function prepareUndo(deps: Dependencies, invocation: ToolInvocation): Promise<Changes> {
  const { tool, callId, session, args } = invocation;
  const via = describeUndo(tool);
  if (!via) return NO_UNDO;
  const recorded = {
    undo: { via, attempt: 0, watched: tool.undoWatch && true },
    undoState: 'recorded',
    undoInput: undefined,
  } as const;
  if (tool.undoReads.length === 0 && !tool.undoWhen && !tool.undoWatch) return recorded;
  const readsPreview = tool.undoReads.includes('preview');
  // Only those that it names: one that was needed on the way could hide an argument of the same name.
  const { preview, ...facts } = await look(
    deps,
    invocation,
    tool.undoReads.filter((name) => name !== 'preview' || tool.preview),
  );
  const input: UndoInput = { facts, preview };
  const lacksPreview = readsPreview && !tool.preview;
  if (tool.undoWhen && !(lacksPreview && tool.undoWhen.names.has('preview'))) {
    const values = { ...input.facts, preview: input.preview ?? null };
    const holds = test(tool.undoWhen, scopeFor({ caller: session, args, now: Date.now(), values }, tool));
    // Its problem is not quoted: it may hold a fact's secret.
    if (typeof holds === 'object') throw new LookupError('undo.when', 'it cannot be evaluated');
    if (!holds) return NO_UNDO;
  }
  if (lacksPreview) throw new LookupError('preview', 'the undo reads it, and the tool has none');
  // The undo would restore some of the rows, and be reported as done.
  if (rowsIn(tool.preview, input.preview)?.partial) throw new LookupError('preview', TOO_MANY);
  const { names = [], afterOnly = [] } = tool.undoWatch ?? {};
  const rest = names.filter((name) => !tool.undoReads.includes(name) && !afterOnly.includes(name));
  // These only let a plan foresee this undo, which is no reason to stop the call.
  input.compared = await look(deps, { ...invocation, after: { result: null, mayBeGone: rest } }, rest).catch(
    () => undefined,
  );
  return { ...recorded, undoInput: deps.store.keyring.seal(JSON.stringify(input), `${callId} undo input`) };
}

export function lookupOf({ policy, tool }: ToolInvocation, name: string): Action | undefined {
  return name === 'preview' ? tool.preview : policy.facts.get(name)?.action;
}

/** Fetches facts, and `preview`, as they are now. One that is gone is null. Throws a `LookupError`. */
export async function look(
  deps: Dependencies,
  invocation: ToolInvocation,
  names: string[],
): Promise<JsonObject> {
  const previewing = names.includes('preview') ? askTool(deps, invocation, 'preview') : undefined;
  const [found, preview] = await Promise.all([lookUpFacts(deps, invocation, names), previewing]);
  if (preview?.kind === 'done') found.preview = wholeAnswer(preview);
  else if (preview && !(invocation.after?.mayBeGone.includes('preview') && saysGone(preview)))
    throw new LookupError('preview', problemOf(preview), outageIn(preview));
  // Of rows that are cut short, nobody can say that they are as they were.
  if (invocation.after && rowsIn(invocation.tool.preview, found.preview)?.partial)
    throw new LookupError('preview', TOO_MANY);
  return Object.fromEntries(names.map((name) => [name, own(found, name) ?? null]));
}

/** The look just after an effect. If it cannot be taken now it never is: a later one could take a later change for the call's own. */
export async function lookAfterEffect(
  deps: Dependencies,
  { call, invocation }: Checked,
  result: Json,
): Promise<Changes> {
  const { tool, session, args, callId } = invocation;
  // What could be read before the effect, and is gone after it, has been removed by it.
  const looking = { ...invocation, after: { result, mayBeGone: tool.undoReads } };
  const values = tool.undoWatch && (await look(deps, looking, tool.undoWatch.names).catch(() => undefined));
  if (!values || showsNothing(tool, beforeEffect(deps, call), values)) return {};
  const scope = scopeFor({ caller: session, args, now: 0, values: { ...values, result } }, tool);
  const sight: Sight = {};
  for (const [name, value] of Object.entries(values))
    sight[name] = { at: addressOf(lookupOf(invocation, name), scope), value };
  const undoAfter = deps.store.keyring.seal(JSON.stringify(sight), `${callId} undo after`);
  return { undoAfter, undoRecords: Object.values(sight).map(({ at }) => at) };
}

export function openSight({ store }: Dependencies, { id, undoAfter }: CallRow): Sight | undefined {
  return undoAfter ? (JSON.parse(store.keyring.open(undoAfter, `${id} undo after`)) as Sight) : undefined;
}

export function sealResult({ store }: Dependencies, callId: string, result: Json): string {
  return store.keyring.seal(JSON.stringify(result), `${callId} undo result`);
}

/** All that a call's undo can read, beside its arguments. */
export function openUndoInput(
  { store: { keyring } }: Dependencies,
  { id, undoInput, undoResult, result }: CallRow,
): UndoInput & { result: Json } {
  return {
    ...(undoInput && (JSON.parse(keyring.open(undoInput, `${id} undo input`)) as UndoInput)),
    result: undoResult
      ? (JSON.parse(keyring.open(undoResult, `${id} undo result`)) as Json)
      : (result?.value ?? null),
  };
}

/** The facts and the preview as they were just before the effect. */
export function beforeEffect(deps: Dependencies, call: CallRow): JsonObject {
  const { compared, facts, preview } = openUndoInput(deps, call);
  return { ...compared, ...facts, ...(preview !== undefined && { preview }) };
}
