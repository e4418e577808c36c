import { excerpt } from '../../policy/values/suggest.js';
import { describeUndo } from '../../policy/call/undoable.js';
import { acceptChange, listCatalogue } from '../../store/catalogue.js';
import { listSwitches } from '../../store/limits/switches.js';
import { listTroubles } from '../../store/mcp-troubles.js';
import { ToolgateError } from '../../api/error.js';
import { listsTool } from '../access/confine.js';
import type { Handlers } from '../gate.js';

// A back end may have a credential written into it.
const NOT_POLICY = new Set([
  'name',
  'description',
  'input_schema',
  'arguments',
  'run',
  'preview',
  'undo',
  'reconcile',
]);

export const catalogueHandlers: Handlers<'listCatalogue' | 'acceptTool'> = {
  async listCatalogue(_, { gate: { store, policies }, actor: { roles } }) {
    const [policy, entries, switches, troubles] = await Promise.all([
      policies.refresh(),
      listCatalogue(store),
      listSwitches(store),
      listTroubles(store),
    ]);
    const seen = new Map(entries.map((entry) => [entry.name, entry]));
    const off = new Set(switches.filter(({ kind }) => kind === 'tool').map(({ name }) => name));
    const shown = [...policy.tools.values()].filter(({ name }) => listsTool(policy, roles, name));
    const tools = shown.map((tool) => {
      const { name, description, origin, problems = [] } = tool;
      const unavailable =
        tool.unavailable && [tool.unavailable, ...problems.map((one) => excerpt(one, 500))].join(': ');
      const { server, upstreamName, definition, proposed, proposedFingerprint = '' } = seen.get(name) ?? {};
      return {
        name,
        description,
        origin,
        unavailable,
        server,
        upstream_name: upstreamName,
        title: definition?.title,
        output_schema: tool.outputSchema,
        input_schema: tool.inputSchema,
        fingerprint: tool.fingerprint,
        side_effect: tool.sideEffect,
        roles: [...policy.roles]
          .filter(([role, listed]) => listed.has(name) && (roles?.includes(role) ?? true))
          .map(([role]) => role),
        enabled: !off.has(name),
        undo: describeUndo(tool),
        policy: Object.fromEntries(Object.entries(tool.written).filter(([key]) => !NOT_POLICY.has(key))),
        annotations: definition?.annotations,
        proposed: proposed && {
          description: proposed.description,
          input_schema: proposed.inputSchema,
          title: proposed.title,
          output_schema: proposed.outputSchema,
          annotations: proposed.annotations,
          fingerprint: proposedFingerprint,
        },
      };
    });
    const servers = Object.keys(policy.manifest.mcp_servers)
      .filter((name) => !roles || tools.some(({ server }) => server === name))
      .map((name) => {
        const trouble = troubles.find(({ server }) => server === name);
        const listed = entries.some(({ server }) => server === name);
        const state = trouble?.state ?? (listed ? 'up' : 'no_tools');
        return { name, state, reason: trouble?.reason, since: trouble?.since.toISOString() };
      });
    // The reason can quote any part of the manifest.
    const refused = policies.refused && roles ? 'An operator of every role can see why.' : policies.refused;
    return { version: policy.version, refused, tools, servers };
  },

  async acceptTool({ name, fingerprint }, { gate, actor }) {
    if (!(await acceptChange(gate.store, name, fingerprint, actor.name))) {
      throw new ToolgateError(
        409,
        'stale_fingerprint',
        `No change to \`${name}\` with that fingerprint is waiting. Look at the catalogue again.`,
      );
    }
    await gate.policies.refresh();
    return { name, fingerprint };
  },
};
