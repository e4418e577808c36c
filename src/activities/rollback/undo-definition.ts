import { canonicalJson, isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { Checked } from '../../dispatch/checked.js';
import {
  bindingOf,
  describeMoves,
  differences,
  movesAmong,
  type Binding,
} from '../../policy/call/binding.js';
import type { Tool } from '../../policy/policy.js';
import type { CallRow } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import type { Dependencies } from '../dependencies.js';

/** What a manifest gives as the `run` of a tool. None for one that its module or an MCP server runs. */
function runsIn({ tools }: JsonObject, name: string): Json[] {
  return (Array.isArray(tools) ? tools : []).flatMap((entry) =>
    isObject(entry) && entry.name === name && entry.run ? [entry.run] : [],
  );
}

/** A query names no address, so a tool whose query has changed has done more than move. */
function queriesOf(runs: Json[]): Json[] {
  return runs.flatMap((run) => (isObject(run) && isObject(run.sql) ? [run.sql.query ?? null] : []));
}

/** Whether today's tool is the one that had the call's effect. If not, its undo would take the call's result for another's. */
async function isSameTool(
  { policies }: Dependencies,
  call: CallRow,
  current: Tool,
  recorded: Tool | undefined,
): Promise<boolean> {
  const written = recorded ? undefined : await policies.writtenAt(call.policyVersion ?? '');
  if (!recorded && !written) return current.fingerprint === call.fingerprint;
  const [then, now] = written
    ? [runsIn(written, call.tool), runsIn(policies.current.written, call.tool)]
    : [[recorded?.written.run ?? null], [current.written.run ?? null]];
  if (canonicalJson(then) === canonicalJson(now)) return true;

  // A tool that an operator has followed to a new address is written differently, and is the same tool. If the recorded
  // one leads there too, the address is not what was rewritten.
  const movedFrom = (then: Binding): boolean =>
    movesAmong(differences(then, bindingOf(current), ['run'])).length > 0;
  return (
    movedFrom(await policies.bindingOf(call)) &&
    (!recorded || movedFrom(bindingOf(recorded))) &&
    canonicalJson(queriesOf(then)) === canonicalJson(queriesOf(now)) &&
    movesAmong(await policies.changesTo(call, bindingOf(current), ['run'])).length === 0
  );
}

/**
 * The undo that was on record, or today's when the tool still runs the same way, so that a broken undo can be mended.
 * Either must go to the system that had the effect. Otherwise, why there is none.
 */
export async function checkUndo(deps: Dependencies, context: CallContext): Promise<Checked | string> {
  const { call } = context;
  const [then, now] = [await deps.policies.at(call.policyVersion ?? ''), deps.policies.current];
  const [recorded, current] = [then?.tools.get(call.tool), now.tools.get(call.tool)];
  const same = current && (await isSameTool(deps, call, current, recorded));
  const checked = await Checked.of(deps, context, 'undo', [same ? now : undefined, then]);
  if (checked instanceof Checked) return checked;
  if (checked.length > 0)
    return `its target has moved, ${describeMoves(movesAmong(checked))}; point it back, or if that is the same system, run \`toolgate accept-target ${call.id}\``;
  return current && !same && !recorded
    ? "its tool has changed, and the manifest that it ran under no longer loads; a worker's log says why"
    : 'its undo is no longer in the manifest or its module';
}
