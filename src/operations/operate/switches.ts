import { callError } from '../../policy/call/refusals.js';
import { hint } from '../../policy/values/suggest.js';
import { getSession } from '../../store/sessions/sessions.js';
import type { Ending } from '../../store/calls/end-call.js';
import {
  explainSwitch,
  listSwitches,
  stoppableCalls,
  turnOff,
  turnOn,
  type Switch,
  type Target,
} from '../../store/limits/switches.js';
import { agentsWithRole, sessionsWithRole } from '../../store/sessions/roles.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { listsTool } from '../access/confine.js';
import type { RequestContext, Handlers } from '../gate.js';
import { stopCall } from '../calls/submit.js';

/** Ends every call under `target` that has not been claimed: as denied by its switch, or as cancelled for `reason`. */
export async function stopCallsUnder(
  { gate, actor }: RequestContext,
  target: Target,
  reason?: string,
): Promise<void> {
  const since = new Date(Date.now() + 1000);
  const denied = (tool: string): Ending => {
    const error = callError('tool_disabled', explainSwitch(target, tool));
    return { state: 'denied', changes: { error, rule: 'switch' }, actor: actor.name };
  };
  const error = callError('cancelled', `The call was cancelled. ${reason}`);
  const cancelled: Ending = { state: 'cancelled', changes: { error }, actor: actor.name };
  for (let calls; (calls = await stoppableCalls(gate.store, target, since)).length > 0;)
    await Promise.all(calls.map(({ id, tool }) => stopCall(gate, id, reason ? cancelled : denied(tool))));
}

async function flip(
  context: RequestContext,
  target: Target,
  enabled: boolean,
  reason?: string,
): Promise<{ name: string; enabled: boolean }> {
  const { gate, actor } = context;
  const { kind, name } = target;
  const { tools } = gate.policies.current;
  // In an incident, a misspelt name must not look like success.
  if (kind === 'tool' && !enabled && !tools.has(name))
    throw new ToolgateError(404, 'not_found', `There is no tool \`${name}\`${hint(name, tools.keys())}`);
  if (kind === 'session' && !(await getSession(gate.store, name))) throw notFound('session');
  await gate.store.transact((tx) =>
    enabled ? turnOn(tx, target, actor.name) : turnOff(tx, { ...target, reason, actor: actor.name }),
  );
  if (!enabled) await stopCallsUnder(context, target);
  return { name, enabled };
}

/** For an operator of some roles, the switches that can stop a call of theirs. */
export async function visibleSwitches({
  gate: { store, policies },
  actor: { roles },
}: RequestContext): Promise<(Switch & { createdAt: Date })[]> {
  const all = await listSwitches(store);
  if (!roles) return all;
  const sessionIn = ({ name }: Switch): string => name.split('/')[0] ?? '';
  const named = all.filter(({ kind }) => kind === 'agent').map(({ name }) => name);
  const [sessions, agents] = await Promise.all([
    sessionsWithRole(store, all.map(sessionIn), roles),
    agentsWithRole(store, named, roles),
  ]);
  return all.flatMap((one) => {
    if (one.kind === 'session' || one.kind === 'suspension') return sessions.has(sessionIn(one)) ? [one] : [];
    const stops = one.kind === 'tool' ? listsTool(policies.current, roles, one.name) : agents.has(one.name);
    // Its reason may describe an incident in another role.
    return stops ? [{ ...one, reason: undefined }] : [];
  });
}

export const switchHandlers: Handlers<`${'en' | 'dis'}able${'Tool' | 'Agent' | 'Session'}` | 'listSwitches'> =
  {
    disableTool: ({ name, reason }, context) => flip(context, { kind: 'tool', name }, false, reason),
    enableTool: ({ name }, context) => flip(context, { kind: 'tool', name }, true),
    disableAgent: ({ name, reason }, context) => flip(context, { kind: 'agent', name }, false, reason),
    enableAgent: ({ name }, context) => flip(context, { kind: 'agent', name }, true),
    disableSession: ({ id, reason }, context) => flip(context, { kind: 'session', name: id }, false, reason),
    enableSession: ({ id }, context) => flip(context, { kind: 'session', name: id }, true),
    async listSwitches(_, context) {
      const switches = (await visibleSwitches(context)).map(
        ({ kind, name, actor, reason, until, createdAt }) => {
          return { kind, name, reason, by: actor, at: createdAt.toISOString(), until: until?.toISOString() };
        },
      );
      return { switches };
    },
  };
