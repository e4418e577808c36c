import { hashOf } from '../values/json.js';
import { LOOPBACK } from './loopback.js';
import type { OAuthSpec } from '../manifest/oauth.js';
import type { Manifest } from '../manifest/schema.js';
import type { Action, Policy, Tool } from '../policy.js';

/** An MCP server or an API that is used with somebody's account. */
export interface Service {
  name: string;
  kind: 'mcp' | 'api';
  url: string;
  oauth: OAuthSpec;
  /** Changes with whatever decides where tokens go and what they permit. An account serves only the binding that it was made for. */
  binding: string;
}

const known = new WeakMap<Manifest, Map<string, Service>>();

function serviceOf(kind: Service['kind'], name: string, url: string, oauth: OAuthSpec): [string, Service] {
  const { per, issuer, token_url: tokenUrl, client_id: client, scope, resource } = oauth;
  const scopes = scope?.flatMap((one) => one.split(/\s+/)).sort();
  // Its query may hold a key that is rotated.
  const parts = [kind, url.split('?')[0], per, issuer, tokenUrl, client, scopes, resource];
  return [name, { name, kind, url, oauth, binding: hashOf(parts.map((part) => part ?? null)) }];
}

export function servicesOf({ manifest }: Pick<Policy, 'manifest'>): Map<string, Service> {
  let services = known.get(manifest);
  if (services) return services;
  services = new Map([
    ...Object.entries(manifest.mcp_servers).flatMap(([name, { url = '', oauth }]) =>
      oauth ? [serviceOf('mcp', name, url, oauth)] : [],
    ),
    ...Object.entries(manifest.apis).flatMap(([name, { base_url: url, oauth }]) =>
      oauth ? [serviceOf('api', name, url.trim(), oauth)] : [],
    ),
  ]);
  known.set(manifest, services);
  return services;
}

export function serviceFor(policy: Policy, action: Action | undefined): Service | undefined {
  const [kind, name] =
    action?.kind === 'mcp' ? ['mcp', action.server] : ['api', action?.kind === 'http' && action.api?.name];
  const service = name ? servicesOf(policy).get(name) : undefined;
  return service?.kind === kind ? service : undefined;
}

/** The services that judging and previewing a call to `tool` can reach, and with `runs`, those of its effect and its undo too. */
export function servicesUsedBy(policy: Policy, tool: Tool, runs: boolean): Service[] {
  if (servicesOf(policy).size === 0) return [];
  const ofUndo = runs ? [...tool.undoReads, ...(tool.undoWatch?.names ?? [])] : [];
  const names = new Set([...tool.reads.call, ...tool.reads.result, ...ofUndo]);
  const actions = [tool.preview, ...(runs ? [tool.run, tool.reconcile, tool.undo] : [])];
  for (const name of names) {
    const fact = policy.facts.get(name);
    actions.push(fact?.action);
    for (const needed of fact?.needs ?? []) names.add(needed);
  }
  return [...new Set(actions.flatMap((action) => serviceFor(policy, action) ?? []))];
}

export function isLoopback({ hostname }: URL): boolean {
  return LOOPBACK.includes(hostname) || hostname.endsWith('.localhost');
}

/** Whether a token, a code or a person may be sent there. */
export function isProtected(url: string): boolean {
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  return parsed?.protocol === 'https:' || (parsed?.protocol === 'http:' && isLoopback(parsed));
}
