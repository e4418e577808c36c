import { capture, type RecordedCall } from '../../authoring/capture.js';
import type { Discovered } from '../../authoring/discovered.js';
import { explain } from '../../authoring/explain.js';
import { lookupHash, setHash, type CallRecord } from '../../authoring/record.js';
import type { Verdict } from '../../authoring/verdict.js';
import { statusOf } from '../../policy/call/lifecycle.js';
import { joinFiles } from '../../policy/manifest/join.js';
import type { Policy } from '../../policy/policy.js';
import { getCall } from '../../store/calls/calls.js';
import { discoveredTools } from '../../store/catalogue.js';
import { idFloor } from '../../store/keyring.js';
import { storedManifest } from '../../store/manifests.js';
import * as records from '../../store/insight/records.js';
import { getSession } from '../../store/sessions/sessions.js';
import { notFound, ToolgateError } from '../../api/error.js';
import { listsTool } from '../access/confine.js';
import type { Gate, Handlers } from '../gate.js';

const MAX_CAPTURED_CALLS = 1000;
const MAX_CAPTURED_RESULT_BYTES = 64 * 1024;

/** What the rules said. A kill switch that stopped the call while it waited is not part of that. */
function recordedVerdict({ state, error, rule, trace }: records.JudgedCall): Verdict {
  const switchedLater = rule === 'switch' && trace.at(-1)?.rule !== 'switch';
  if (state === 'denied' && !switchedLater) return { decision: 'deny', code: error?.code, rule };
  const asked = trace.find(({ outcome, shadow }) => outcome === 'ask' && !shadow);
  return asked ? { decision: 'require_approval', rule: asked.rule } : { decision: 'allow' };
}

function recordOf(call: records.JudgedCall, manifest?: Pick<Policy, 'written'>): CallRecord {
  const { id, tool, mode, request, role } = call;
  const { now, labels, facts, trusted, vouched, realPaths, levels = {}, pending, disabled } = call.basis;
  const { rootId, principal, agents, narrowedTo, scopes, autonomous } = call.session;
  const verdict = recordedVerdict(call);
  // Counters are read for real only at the commit, which a call denied by another rule does not reach.
  const counted =
    verdict.decision !== 'deny' || ['rate_limited', 'budget_exceeded'].includes(verdict.code ?? '');
  const used = Object.entries(counted ? levels : {}).map(([bucket, level]) => [bucket, level.used] as const);
  return {
    ...{ id, tool, mode, verdict, labels, facts, trusted, vouched, pending, disabled },
    args: call.approval?.edited ? call.args : request.args,
    uncertain: request.uncertain,
    schema: request.schema,
    status: statusOf(call.state),
    policy_version: call.policyVersion,
    judged_at: new Date(now).toISOString(),
    session: {
      id: call.session.id,
      root_id: rootId,
      principal,
      role,
      agents,
      narrowed_to: narrowedTo,
      scopes,
      autonomous,
    },
    lookups:
      manifest &&
      Object.fromEntries([
        ...Object.keys(facts ?? {}).map((name) => [name, lookupHash(manifest, name)] as const),
        ...Object.keys(vouched ?? {}).map((set) => [`vouches.${set}`, setHash(manifest, set)] as const),
      ]),
    real_paths: realPaths,
    shadow: (call.state === 'previewed' && !call.dryRun) || undefined,
    used: Object.fromEntries(used),
    preview: call.preview?.value,
    remembered: call.approval?.remembered,
    covered_by: call.approval?.covered_by,
  };
}

async function writtenAt({ store }: Gate, version: string): Promise<Pick<Policy, 'written'> | undefined> {
  const stored = await storedManifest(store, version);
  return stored && { written: joinFiles(stored.source, version, stored.included).data };
}

async function discovered({ store }: Gate): Promise<Discovered[]> {
  return (await discoveredTools(store)).map(({ name, server, inputSchema, outputSchema, held }) => ({
    name,
    server,
    input_schema: inputSchema,
    output_schema: outputSchema,
    held: held || undefined,
  }));
}

async function recordedCalls(
  { store }: Gate,
  rootId: string,
  calls: records.JudgedCall[],
): Promise<RecordedCall[]> {
  const ids = calls.map(({ id }) => id);
  const results = await records.smallResults(store, ids, MAX_CAPTURED_RESULT_BYTES);
  const messages = await records.userMessages(store, rootId);
  return calls.map((call, index) => {
    const result = results.get(call.id);
    const before = messages.filter(
      ({ afterCall = '' }) => afterCall < call.id && afterCall >= (ids[index - 1] ?? ''),
    );
    // What policy kept from the agent stays out of a file that is meant for a repository.
    const shown = result && result.trust !== 'blocked' ? result : undefined;
    return { record: recordOf(call), user: before.map(({ text }) => text), result: shown };
  });
}

export const recordHandlers: Handlers<'listRecords' | 'listDiscovered' | 'explainCall' | 'captureSession'> = {
  async listRecords(
    { since, after = idFloor('call', Math.max(0, Date.now() - since)), limit },
    { gate, actor },
  ) {
    const calls = await records.judgedCallsAfter(gate.store, after, limit, actor.roles);
    const manifests = new Map<string, Pick<Policy, 'written'> | undefined>();
    for (const version of new Set(calls.map(({ policyVersion }) => policyVersion)))
      manifests.set(version, await writtenAt(gate, version));
    return {
      records: calls.map((call) => ({
        ...recordOf(call, manifests.get(call.policyVersion)),
        base_dir: call.basis.realPaths && gate.policies.current.baseDir,
        policy_paths: call.basis.realPaths && gate.policies.current.policyPaths,
      })),
      next: calls.length === limit ? calls.at(-1)?.id : undefined,
    };
  },

  listDiscovered: async (_, { gate, actor }) => ({
    tools: (await discovered(gate)).filter(({ name }) => listsTool(gate.policies.current, actor.roles, name)),
  }),

  async explainCall({ id }, { gate: { store, policies } }) {
    const found = await getCall(store, id);
    if (!found) throw notFound('call');
    const call = await records.judgedCall(store, found.id);
    if (!call) {
      const why = found.error?.message ?? `It is ${statusOf(found.state)}.`;
      throw new ToolgateError(409, 'not_judged', `No verdict is on record for this call. ${why}`);
    }
    const record = recordOf(call);
    const tool = (await policies.at(call.policyVersion))?.tools.get(call.tool);
    return { record, rules: explain(record, call.args ?? {}, call.trace, tool) };
  },

  async captureSession({ id }, { gate }) {
    const { store, policies } = gate;
    const rootId = (await getSession(store, id))?.rootId;
    const root = rootId && (await getSession(store, rootId));
    if (!root) throw notFound('session');
    const calls = await records.judgedCallsOfFamily(store, root.id, MAX_CAPTURED_CALLS + 1);
    const more = calls.splice(MAX_CAPTURED_CALLS).length > 0;
    const policy = (await policies.at(calls.at(-1)?.policyVersion ?? '')) ?? policies.current;
    const captured = await capture(policy, {
      session: {
        id: root.id,
        role: root.role,
        principal: root.principal,
        agent: root.agent ?? undefined,
        tools: root.narrowedTo[0],
        scopes: root.scopes.length > 0 ? root.scopes : undefined,
        autonomous: root.autonomous || undefined,
      },
      calls: await recordedCalls(gate, root.id, calls),
      discovered: (await discovered(gate)).filter(({ name }) => calls.some(({ tool }) => tool === name)),
    });
    if (captured.steps === 0) {
      const why = captured.left_out[0] ?? 'it has no call with a verdict';
      throw new ToolgateError(409, 'nothing_to_capture', `This session makes no scenario: ${why}.`);
    }
    if (more) captured.left_out.push(`every call after the first ${MAX_CAPTURED_CALLS}`);
    return captured;
  },
};
