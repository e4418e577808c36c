import type { Policy, Purpose, Tool } from '../../policy/policy.js';
import { movesBetween, type Move } from '../../policy/call/binding.js';
import type { CallRow } from '../../store/calls/calls.js';
import type { CallContext } from '../../store/calls/context.js';
import { unacceptedAmong } from '../../store/calls/target-moves.js';
import type { Dependencies } from '../dependencies.js';
import type { ToolInvocation } from './screen.js';

export interface ToolInPolicy {
  policy: Policy;
  tool: Tool;
}

export function currentDefinition({ policies }: Dependencies, call: CallRow): ToolInPolicy | undefined {
  const tool = policies.current.tools.get(call.tool);
  return tool && { policy: policies.current, tool };
}

/** The tool as the manifest version that judged the call declared it. */
export async function recordedDefinition(
  { policies }: Dependencies,
  call: CallRow,
): Promise<ToolInPolicy | undefined> {
  const policy = await policies.at(call.policyVersion ?? '');
  const tool = policy?.tools.get(call.tool);
  return policy && tool && { policy, tool };
}

export function invocationOf({ call, session, labels }: CallContext, defined: ToolInPolicy): ToolInvocation {
  return { ...defined, session, labels, callId: call.id, args: call.args ?? {} };
}

/** Where `tool` now points elsewhere than it did for the call, without an operator's word that it is the same system. */
export async function movesOf(
  deps: Dependencies,
  call: CallRow,
  tool: Tool,
  purposes?: Purpose[],
): Promise<Move[]> {
  return unacceptedAmong(
    deps.store,
    call,
    movesBetween(await deps.policies.targetsOf(call), tool.targets, purposes),
  );
}
