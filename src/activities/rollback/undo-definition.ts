import { canonicalJson, isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import type { Tool } from '../../policy/policy.js';
import { describeMoves, movesBetween } from '../../policy/call/binding.js';
import type { CallRow } from '../../store/calls/calls.js';
import type { Dependencies } from '../dependencies.js';
import { currentDefinition, movesOf, recordedDefinition, type ToolInPolicy } from '../execute/definition.js';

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
  deps: Dependencies,
  call: CallRow,
  current: ToolInPolicy,
  recorded: Tool | undefined,
): Promise<boolean> {
  const written = recorded ? undefined : await deps.policies.writtenAt(call.policyVersion ?? '');
  if (!recorded && !written) return current.tool.fingerprint === call.fingerprint;
  const [then, now] = written
    ? [runsIn(written, call.tool), runsIn(current.policy.written, call.tool)]
    : [[recorded?.written.run ?? null], [current.tool.written.run ?? null]];
  if (canonicalJson(then) === canonicalJson(now)) return true;

  // A tool that an operator has followed to a new address is written differently, and is the same tool. If the recorded
  // one leads there too, the address is not what was rewritten.
  const movedFrom = (targets: Tool['targets']): boolean =>
    movesBetween(targets, current.tool.targets, ['run']).length > 0;
  return (
    movedFrom(await deps.policies.targetsOf(call)) &&
    (!recorded || movedFrom(recorded.targets)) &&
    canonicalJson(queriesOf(then)) === canonicalJson(queriesOf(now)) &&
    (await movesOf(deps, call, current.tool, ['run'])).length === 0
  );
}

/**
 * The undo that was on record, or today's when the tool still runs the same way, so that a broken undo can be mended.
 * Either must go to the system that had the effect. Otherwise, why there is none.
 */
export async function undoDefinition(deps: Dependencies, call: CallRow): Promise<ToolInPolicy | string> {
  const [current, recorded] = [currentDefinition(deps, call), await recordedDefinition(deps, call)];
  const same = current && (await isSameTool(deps, call, current, recorded?.tool));
  let why =
    current && !same && !recorded
      ? "its tool has changed, and the manifest that it ran under no longer loads; a worker's log says why"
      : 'its undo is no longer in the manifest or its module';
  for (const defined of [same ? current : undefined, recorded]) {
    if (!defined?.tool.undo) continue;
    const moves = await movesOf(deps, call, defined.tool, ['undo']);
    if (moves.length === 0) return defined;
    why = `its target has moved, ${describeMoves(moves)}; point it back, or if that is the same system, run \`toolgate accept-target ${call.id}\``;
  }
  return why;
}
