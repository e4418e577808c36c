import { scopeOf, type Scope } from '../cel/expression.js';
import type { Caller } from '../decide/grants.js';
import type { JsonObject } from '../values/json.js';
import type { Tool } from '../policy.js';
import { LABELS } from './labels.js';

export { LABELS };
export type Label = (typeof LABELS)[number];

/** Each label that a session carries, with the first call that brought it. */
export type Labels = Partial<Record<Label, { call: string; tool: string }>>;

/** One way to see a caller: as one of the agents it descends from, under some of its labels. */
export interface View {
  agent: string;
  labels: Label[];
}

/**
 * Every view that the rules could tell apart, the true one first. The strictest verdict among them stands, so
 * that however a rule is written, neither reading more nor delegating under another name can loosen it.
 */
export function viewsOf(caller: Caller, labels: Labels, reads: Set<string>): View[] {
  const carried = LABELS.filter((label) => labels[label]);
  const agents = reads.has('agent')
    ? [...new Set([caller.agent ?? '', ...caller.agents])]
    : [caller.agent ?? ''];
  const fewer =
    carried.length === 2 ? [carried.slice(0, 1), carried.slice(1), []] : carried.length === 1 ? [[]] : [];
  const subsets = reads.has('session') ? [carried, ...fewer] : [carried];
  return agents.flatMap((agent) => subsets.map((subset) => ({ agent, labels: subset })));
}

export interface ScopeInput {
  caller: Caller;
  args: JsonObject;
  now: number;
  /** Facts, and `preview`, `result` or `secrets` where they are in scope. */
  values: JsonObject;
  trusted?: Scope['trusted'];
  vouched?: Scope['vouched'];
}

/** The names that an expression sees. Arguments come last, so that none can shadow anything. */
export function scopeFor(
  { caller, args, now, values, trusted, vouched }: ScopeInput,
  tool?: Tool,
  view?: View,
): Scope {
  const { id, principal, role, scopes, autonomous } = caller;
  const labels = view?.labels ?? [];
  const [untrusted, sensitive] = [labels.includes('untrusted'), labels.includes('sensitive')];
  const builtIn = {
    args,
    principal,
    requester: principal.id,
    authenticated: principal.authenticated !== false,
    agent: view?.agent ?? caller.agent ?? '',
    session: {
      id,
      role,
      scopes,
      autonomous,
      delegated: id !== caller.rootId,
      safe: labels.length === 0,
      untrusted,
      sensitive,
    },
    now,
  };
  return scopeOf([builtIn, values, args, tool?.absent ?? {}], trusted, vouched);
}
