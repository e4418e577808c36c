import type { Policy, Tool } from '../policy/policy.js';
import type { CallRow } from '../store/calls.js';
import type { Case } from '../store/case.js';
import type { Dependencies } from './dependencies.js';
import type { Speaker } from './screen.js';

export interface Defined {
  policy: Policy;
  tool: Tool;
}

export function currentDefinition({ policies }: Dependencies, call: CallRow): Defined | undefined {
  const tool = policies.current.tools.get(call.tool);
  return tool && { policy: policies.current, tool };
}

/** The tool as the manifest version that judged the call declared it. */
export async function recordedDefinition(
  { policies }: Dependencies,
  call: CallRow,
): Promise<Defined | undefined> {
  const policy = await policies.at(call.policyVersion ?? '');
  const tool = policy?.tools.get(call.tool);
  return policy && tool && { policy, tool };
}

export function speakerOf({ call, session, labels }: Case, defined: Defined): Speaker {
  return { ...defined, session, labels, callId: call.id, args: call.args ?? {} };
}
