import { canonicalJson } from '../../policy/values/json.js';
import type { Action } from '../../policy/policy.js';
import type { CallContext } from '../../store/calls/context.js';
import { checkAgain } from '../approve/check-again.js';
import type { Progress } from '../delay.js';
import type { Dependencies } from '../dependencies.js';
import { currentDefinition, invocationOf } from './definition.js';
import type { ToolInvocation } from './screen.js';

/** A verdict older than this is made afresh before anything is dispatched. */
const FRESH_MS = 10_000;

/** Runs `work` in one of the tool's slots, on a verdict that still holds. */
export async function whenReady(
  deps: Dependencies,
  context: CallContext,
  work: (context: CallContext, invocation: ToolInvocation, run: Action) => Promise<Progress>,
): Promise<Progress> {
  let call: Progress = context.call;
  const tool = currentDefinition(deps, call)?.tool;
  if (!tool || tool.unavailable || tool.fingerprint !== call.fingerprint || context.disabled)
    return checkAgain(deps, context);

  await deps.slots.take(tool);
  const stale =
    Date.now() - (call.checkedAt?.getTime() ?? 0) > FRESH_MS ||
    call.policyVersion !== deps.policies.current.version ||
    canonicalJson(call.targets) !== canonicalJson(tool.targets);
  if (stale) call = await checkAgain(deps, context);
  const defined = currentDefinition(deps, call);
  if (
    call.state !== 'ready' ||
    call.afterMs !== undefined ||
    !defined?.tool.run ||
    defined.policy.version !== call.policyVersion ||
    defined.tool.fingerprint !== tool.fingerprint
  )
    return call;
  return work({ ...context, call }, invocationOf({ ...context, call }, defined), defined.tool.run);
}
