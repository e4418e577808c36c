import { rulesOf } from '../../../authoring/rules.js';
import type { Call } from '../../../policy/call/call.js';
import { isObject, own, type Json, type JsonObject } from '../../../policy/values/json.js';
import { RISK_TIERS } from '../../../policy/manifest/tool.js';
import type { Tool } from '../../../policy/policy.js';
import type { CallRow } from '../../../store/calls/calls.js';
import { lastUserWords } from '../../../store/sessions/user-words.js';
import { isNamedIn } from '../../access/own-names.js';
import type { Actor, RequestContext } from '../../gate.js';
import { viewOf } from '../view.js';
import { diffsOf } from './diffs.js';
import { whyAsked } from './why.js';

const MAX_LIST = 20;

/** A longer text is a document, such as the whole of a file that a rule searches, and would bury the request. */
const MAX_TEXT = 200;

const isPlain = (value: Json): boolean =>
  typeof value === 'string'
    ? value.length <= MAX_TEXT && !value.includes('\n')
    : typeof value !== 'object' || value === null;

/** Only the fields that a rule names: the rest of a record is not for approvers to read. */
function factsRead({ basis }: CallRow, tool: Tool): JsonObject | undefined {
  const paths = rulesOf(tool).flatMap(({ test }) => (test ? [...test.names, ...test.paths] : []));
  const fields = paths.flatMap((path) => {
    const value = path
      .split('.')
      .reduce<Json | undefined>(
        (within, key) => (isObject(within) ? own(within, key) : undefined),
        basis?.facts,
      );
    if (value === undefined) return [];
    const shown = Array.isArray(value) ? value.length <= MAX_LIST && value.every(isPlain) : isPlain(value);
    return shown ? [[path, value] as const] : [];
  });
  return fields.length > 0 ? Object.fromEntries(fields) : undefined;
}

/**
 * A call as `role` may see it, with a briefing if it needed approval and the reader is one who might give that.
 * A list gives `userWords`, having looked them up for all its calls at once.
 */
export async function briefedView(
  { gate, actor }: RequestContext,
  call: CallRow,
  role: Actor['kind'],
  userWords = async (): Promise<string | undefined> => (await lastUserWords(gate.store, [call]))[0],
): Promise<Call> {
  const view = viewOf(call, role);
  if (!call.approval?.required || view.principal === undefined) return view;
  const current = gate.policies.current.tools.get(call.tool);
  // The rules of another definition are not those that asked.
  const tool = current?.fingerprint === call.fingerprint ? current : undefined;
  const briefing = {
    why: whyAsked(call, tool),
    user_request: await userWords(),
    facts: tool && role !== 'principal' && role !== 'issuer' ? factsRead(call, tool) : undefined,
    risk_tier: tool?.riskTier ? RISK_TIERS[tool.riskTier] : undefined,
    ...diffsOf(view),
    yours: (role !== 'issuer' && role !== 'admin' && isNamedIn(actor, call.confirmers)) || undefined,
  };
  return { ...view, briefing };
}
