import { z } from 'zod';
import { anyJson, callSchema } from '../policy/call/call.js';
import { byId, name, nothing, span, type Operation } from './operation.js';

const ids = z.array(z.string());

const rollbackReport = z.object({
  id: z.string(),
  /** False when the wait ended first; read it again by its id. */
  finished: z.boolean(),
  undone: ids,
  failed: ids,
  not_undoable: ids,
  /** Those of `not_undoable` that were left because of a later change. A rollback with `force` undoes them. */
  needs_force: ids.optional(),
  /** Why, for each call that was not undone. */
  reasons: z.record(z.string(), z.string()),
});

const rollbackPlan = z.object({
  /** Newest first. A step has `undo` when it can be undone, and `reason` when it cannot. */
  steps: z.array(
    z.object({
      call: z.string(),
      tool: z.string(),
      undo: z.string().optional(),
      reason: z.string().optional(),
      /** Set when the reason is a later change, which a rollback with `force` overwrites. */
      needs_force: z.literal(true).optional(),
      /** What the plan cannot be sure of. */
      note: z.string().optional(),
    }),
  ),
});

const who = ['operator'] as const;
const waiting = byId.extend({ wait: span.optional() });
const rollingBack = waiting.extend({ force: z.boolean().optional() });
const switching = z.strictObject({ name, reason: name.optional() });
const switchingById = byId.extend({ reason: name.optional() });
const switched = z.object({ name: z.string(), enabled: z.boolean() });

function toggle(
  path: string,
  summary: string,
): Omit<Operation, 'input' | 'output' | 'who'> & {
  who: typeof who;
  input: typeof switching;
  output: typeof switched;
} {
  return { method: 'POST', path, summary, who, input: switching, output: switched };
}

const description = z.object({ description: z.string(), input_schema: anyJson, fingerprint: z.string() });

const mcpServer = z.object({
  name: z.string(),
  /** `up`, `no_tools`, `down`, `unauthorized`, `misconfigured` or `asks_for_input`. */
  state: z.string(),
  reason: z.string().optional(),
  since: z.string().optional(),
});

const catalogueEntry = description.extend({
  name: z.string(),
  origin: z.string(),
  side_effect: z.string(),
  roles: ids,
  enabled: z.boolean(),
  unavailable: z.string().optional(),
  undo: z.string().optional(),
  /** The manifest entry as written, without its back ends. */
  policy: z.record(z.string(), anyJson),
  server: z.string().optional(),
  /** Its name on that server. */
  upstream_name: z.string().optional(),
  title: z.string().optional(),
  output_schema: anyJson.optional(),
  annotations: anyJson.optional(),
  /** A changed definition that waits to be accepted. */
  proposed: description
    .extend({
      title: z.string().optional(),
      output_schema: anyJson.optional(),
      annotations: anyJson.optional(),
    })
    .optional(),
});

export const controlOperations = {
  rollbackSession: {
    method: 'POST',
    path: '/v1/sessions/:id/rollback',
    summary: 'Undo a session and its children, newest first',
    who,
    input: rollingBack,
    output: rollbackReport,
  },
  rollbackCall: {
    method: 'POST',
    path: '/v1/calls/:id/rollback',
    summary: 'Undo one call',
    who,
    input: rollingBack,
    output: rollbackReport,
  },
  planSessionRollback: {
    method: 'GET',
    path: '/v1/sessions/:id/rollback',
    summary: 'Show what a rollback of the session would do',
    who,
    input: byId,
    output: rollbackPlan,
  },
  planCallRollback: {
    method: 'GET',
    path: '/v1/calls/:id/rollback',
    summary: 'Show what a rollback of the call would do',
    who,
    input: byId,
    output: rollbackPlan,
  },
  getRollback: {
    method: 'GET',
    path: '/v1/rollbacks/:id',
    summary: "Read a rollback's report",
    who,
    input: waiting,
    output: rollbackReport,
  },
  settle: {
    method: 'POST',
    path: '/v1/calls/:id/settle',
    summary: 'Record what became of a call, or of its undo, that is in doubt',
    who,
    input: byId.extend({
      outcome: z.enum(['succeeded', 'failed']),
      result: anyJson.optional(),
      comment: z.string().max(2000).optional(),
    }),
    output: callSchema,
  },
  acceptTarget: {
    method: 'POST',
    path: '/v1/calls/:id/accept-target',
    summary: "Record that a call's target has a new address and is the same system",
    who,
    input: byId.extend({ dry_run: z.boolean().optional(), comment: z.string().max(2000).optional() }),
    output: z.object({
      moves: z.array(z.object({ from: z.string(), to: z.string() })),
      accepted: z.boolean(),
    }),
  },
  disableTool: toggle('/v1/tools/:name/disable', 'Switch a tool off, and stop its waiting calls'),
  enableTool: toggle('/v1/tools/:name/enable', 'Switch a tool on'),
  disableAgent: toggle('/v1/agents/:name/disable', 'Switch off an agent and all that it delegated to'),
  enableAgent: toggle('/v1/agents/:name/enable', 'Switch an agent on'),
  disableSession: {
    ...toggle('/v1/sessions/:id/disable', 'Switch off a session and its children'),
    input: switchingById,
  },
  enableSession: {
    ...toggle(
      '/v1/sessions/:id/enable',
      "Switch a session on, and lift the loop breaker's suspensions in it",
    ),
    input: switchingById,
  },
  listSwitches: {
    method: 'GET',
    path: '/v1/switches',
    summary: 'List what is switched off',
    who,
    input: nothing,
    output: z.object({
      switches: z.array(
        z.object({
          kind: z.string(),
          name: z.string(),
          by: z.string(),
          at: z.string(),
          reason: z.string().optional(),
          until: z.string().optional(),
        }),
      ),
    }),
  },
  listCatalogue: {
    method: 'GET',
    path: '/v1/catalogue',
    summary: 'List every declared and discovered tool with its policy',
    who,
    input: nothing,
    output: z.object({
      version: z.string(),
      refused: z.string().optional(),
      tools: z.array(catalogueEntry),
      servers: z.array(mcpServer).optional(),
    }),
  },
  acceptTool: {
    method: 'POST',
    path: '/v1/catalogue/:name/accept',
    summary: 'Accept the changed definition of a discovered tool',
    who,
    input: z.strictObject({ name, fingerprint: name }),
    output: z.object({ name: z.string(), fingerprint: z.string() }),
  },
} as const satisfies Record<string, Operation>;
