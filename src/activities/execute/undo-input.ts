import { test } from '../../policy/cel/expression.js';
import { scopeFor } from '../../policy/context/scope.js';
import { LookupError } from '../../policy/decide/judge.js';
import { type Json, type JsonObject } from '../../policy/values/json.js';
import type { CallRow, Changes } from '../../store/calls/calls.js';
import { lookUpFacts } from '../../dispatch/facts.js';
import type { Dependencies } from '../dependencies.js';
import type { ToolInvocation } from '../../dispatch/checked.js';
import { askTool } from '../../dispatch/dispatch.js';
import { rowsIn } from '../../policy/actions/traits.js';
import { describeUndo } from '../../policy/call/undoable.js';
import { outageIn, problemOf, wholeAnswer } from '../../tools/outcome.js';

// An undo needs values as they were, and those may hold a secret. So they are kept sealed, and shown to nobody.

const NO_UNDO = { undo: undefined, undoState: undefined, undoInput: undefined };

interface UndoInput {
  facts?: JsonObject;
  preview?: Json;
}

/** What puts the undo on record, with the facts and the preview that it reads. Throws a `LookupError` if it would lack one. */
export async function prepareUndo(deps: Dependencies, invocation: ToolInvocation): Promise<Changes> {
  const { tool, callId, session, args } = invocation;
  const via = describeUndo(tool);
  if (!via) return NO_UNDO;
  const recorded = { undo: { via, attempt: 0 }, undoState: 'recorded', undoInput: undefined } as const;
  if (tool.undoReads.length === 0 && !tool.undoWhen) return recorded;
  const found = await lookUpFacts(deps, invocation, tool.undoReads);
  // Not those that were only needed on the way: one of them could hide an argument of the same name.
  const input: UndoInput = {
    facts: Object.fromEntries(Object.entries(found).filter(([name]) => tool.undoReads.includes(name))),
  };
  const readsPreview = tool.undoReads.includes('preview');
  if (readsPreview && tool.preview) {
    const outcome = await askTool(deps, invocation, 'preview');
    if (outcome.kind !== 'done') throw new LookupError('preview', problemOf(outcome), outageIn(outcome));
    input.preview = wholeAnswer(outcome);
  }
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
  if (rowsIn(tool.preview, input.preview)?.partial)
    throw new LookupError('preview', 'the query gave more than `max_rows` rows');
  return { ...recorded, undoInput: deps.store.keyring.seal(JSON.stringify(input), `${callId} undo input`) };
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
