import { test } from '../../policy/cel/expression.js';
import { scopeFor } from '../../policy/context/scope.js';
import { LookupError } from '../../policy/decide/judge.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import type { CallRow } from '../../store/calls/calls.js';
import { lookUpFacts } from '../admit/facts.js';
import type { Dependencies } from '../dependencies.js';
import { invoke, outageIn, problemOf, requestFor, wholeAnswer } from './invoke.js';
import type { ToolInvocation } from './screen.js';

// An undo needs values as they were, and those may hold a secret. So they are kept sealed, and shown to nobody.

interface UndoInput {
  facts?: JsonObject;
  preview?: Json;
}

/** Fetches the facts and the preview that the tool's undo reads, and seals them. False if the undo's `when` is. Throws a `LookupError`. */
export async function fetchUndoInput(
  deps: Dependencies,
  invocation: ToolInvocation,
): Promise<string | undefined | false> {
  const { tool, callId, session, args } = invocation;
  if (!tool.undo || (tool.undoReads.length === 0 && !tool.undoWhen)) return undefined;
  const found = await lookUpFacts(deps, invocation, tool.undoReads);
  // Not those that were only needed on the way: one of them could hide an argument of the same name.
  const input: UndoInput = {
    facts: Object.fromEntries(Object.entries(found).filter(([name]) => tool.undoReads.includes(name))),
  };
  const readsPreview = tool.undoReads.includes('preview');
  if (readsPreview && tool.preview) {
    const outcome = await invoke(deps, invocation, requestFor(tool, 'preview', tool.preview));
    if (outcome.kind !== 'done') throw new LookupError('preview', problemOf(outcome), outageIn(outcome));
    input.preview = wholeAnswer(outcome);
  }
  const lacksPreview = readsPreview && !tool.preview;
  if (tool.undoWhen && !(lacksPreview && tool.undoWhen.names.has('preview'))) {
    const values = { ...input.facts, preview: input.preview ?? null };
    const holds = test(tool.undoWhen, scopeFor({ caller: session, args, now: Date.now(), values }, tool));
    // Its problem is not quoted: it may hold a fact's secret.
    if (typeof holds === 'object') throw new LookupError('undo.when', 'it cannot be evaluated');
    if (!holds) return false;
  }
  if (lacksPreview) throw new LookupError('preview', 'the undo reads it, and the tool has none');
  // The undo would restore some of the rows, and be reported as done.
  if (tool.preview?.kind === 'sql' && isObject(input.preview) && input.preview.truncated)
    throw new LookupError('preview', 'the query gave more than `max_rows` rows');
  return deps.store.keyring.seal(JSON.stringify(input), `${callId} undo input`);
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
