import { accessFor } from '../oauth/access.js';
import type { Dependencies } from '../activities/dependencies.js';
import { alwaysMask } from '../masking/redactor.js';
import { servicesOf } from '../policy/actions/services.js';
import type { Bearer } from '../tools/mcp/remote.js';
import type { Policy } from '../policy/policy.js';

/**
 * The token with which a server's tools are listed: the shared account's, if an operator has connected one. The
 * catalogue is everybody's, so no user's account ever fills it.
 */
export function listingToken({ store, env }: Dependencies, policy: Policy, server: string): Bearer {
  return async (rejected) => {
    const service = servicesOf(policy).get(server);
    const access =
      service?.kind === 'mcp' && (await accessFor({ store, env, policy, service }, undefined, { rejected }));
    return access ? alwaysMask(access.grant.access) : undefined;
  };
}
