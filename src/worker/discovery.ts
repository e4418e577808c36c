import type { Dependencies } from '../activities/dependencies.js';
import { masked } from '../config/known-secrets.js';
import { isObject } from '../policy/values/json.js';
import { catalogueName } from '../policy/actions/mcp-names.js';
import type { Policy } from '../policy/policy.js';
import { excerpt } from '../policy/values/suggest.js';
import { recordListing, voidApprovals, type Sighting } from '../store/catalogue.js';
import { recordTrouble } from '../store/mcp-troubles.js';
import type { Workflows } from '../temporal/workflows.js';
import type { ListedTool } from '../tools/mcp/connection.js';
import type { Watcher } from '../tools/mcp/upstream.js';
import type { Repeating } from './repeat.js';
import { SHARED_ACCOUNTS_TOPIC } from '../store/accounts/accounts.js';
import { servicesOf } from '../policy/actions/services.js';
import { accessFor } from '../oauth/access.js';
import { alwaysMask } from '../masking/redactor.js';
import type { Bearer } from '../tools/mcp/remote.js';

/**
 * The token with which a server's tools are listed: the shared account's, if an operator has connected one. The
 * catalogue is everybody's, so no user's account ever fills it.
 */
function listingToken({ store, env }: Dependencies, policy: Policy, server: string): Bearer {
  return async (rejected) => {
    const service = servicesOf(policy).get(server);
    const access =
      service?.kind === 'mcp' && (await accessFor({ store, env, policy, service }, undefined, { rejected }));
    return access ? alwaysMask(access.grant.access) : undefined;
  };
}

/** A server that takes longer is discovered in the background. */
const STARTUP_MS = 15_000;

function sightingOf(server: string, tool: ListedTool, { manifest }: Policy): Sighting {
  const { name, title, description, inputSchema, outputSchema, annotations } = tool;
  return {
    name: catalogueName(server, name, Object.keys(manifest.mcp_servers)),
    origin: 'mcp',
    server,
    upstreamName: name,
    definition: {
      description: typeof description === 'string' ? description : '',
      // What is no schema is kept inside one that cannot compile, which disables this tool alone.
      inputSchema: isObject(inputSchema) ? inputSchema : { type: inputSchema ? [inputSchema] : 'object' },
      outputSchema: isObject(outputSchema) ? outputSchema : undefined,
      title: typeof title === 'string' ? title : undefined,
      annotations: isObject(annotations) ? annotations : undefined,
    },
  };
}

/** Keeps the catalogue in step with the manifest's MCP servers. Resolves once each has been listed or has failed. */
export async function startDiscovery(deps: Dependencies, workflows: Workflows): Promise<Repeating> {
  const { store, policies, backends, log } = deps;
  const logged = new Map<string, string | undefined>();
  let recording = Promise.resolve();

  const watcherFor = (server: string, followed: Policy): Watcher => ({
    signIn: followed.manifest.mcp_servers[server]?.oauth && { bearer: listingToken(deps, followed, server) },
    async listed(tools) {
      const sightings = tools.map((tool) => sightingOf(server, tool, policies.current));
      const held = await recordListing(store, server, sightings);
      const before = policies.current;
      const policy = await policies.refresh();
      for (const warning of policy.warnings) if (!before.warnings.includes(warning)) log.warn(warning);
      const unavailable = [...policy.tools.values()].filter((tool) => tool.unavailable);
      for (const call of await voidApprovals(store, unavailable)) await workflows.wake(call);
      return held;
    },
    found(trouble) {
      const told = trouble && {
        state: trouble.state,
        reason: excerpt(masked(deps, trouble.reason).replace(/\s+/g, ' '), 2500),
      };
      if (told && logged.get(server) !== told.reason)
        log.warn({ server, ...told }, 'an MCP server cannot be used');
      logged.set(server, told?.reason);
      // In order, so that a failure never overwrites the recovery that followed it.
      return (recording = recording
        .then(() => recordTrouble(store, server, told))
        .catch((error: Error) =>
          log.warn({ server, reason: error.message }, "cannot record a server's state"),
        ));
    },
  });

  const follow = (policy: Policy): Promise<void> =>
    backends.mcp.follow(policy, (server) => watcherFor(server, policy));
  const unsubscribe = policies.onChange((policy) => void follow(policy));
  const stopHearing = store.bus.subscribe(SHARED_ACCOUNTS_TOPIC, () => {
    const services = [...servicesOf(policies.current).values()];
    backends.mcp.forget(services.filter(({ kind }) => kind === 'mcp').map(({ name }) => name));
    void follow(policies.current);
  });
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<void>((resolve) => {
    timer = setTimeout(() => {
      log.warn('an MCP server is slow to start; its tools will appear when it has');
      resolve();
    }, STARTUP_MS);
  });
  await Promise.race([follow(policies.current).then(() => recording), late]).finally(() =>
    clearTimeout(timer),
  );
  return {
    stop() {
      unsubscribe();
      stopHearing();
      return recording;
    },
  };
}
