import type { FactDefinition } from '../define.js';
import type { Fact } from '../policy.js';
import { parseDuration } from '../values/quantities.js';
import { compileAction, expressionsIn, type ActionSite } from './actions.js';
import { withApiSecrets } from './apis.js';
import { compileMcpFact } from './mcp.js';
import { CALLER_NAMES, RESERVED_NAMES, type Findings } from './names.js';

export function compileFacts(
  { manifest, apis, discovered }: Pick<ActionSite, 'manifest' | 'apis' | 'discovered'>,
  definitions: FactDefinition[],
  findings: Findings,
): Map<string, Fact> {
  const facts = new Map<string, Fact>();
  const all = [...Object.keys(manifest.facts), ...definitions.map(({ name }) => name)];

  for (const [name, spec] of Object.entries(manifest.facts)) {
    // A fact serves many tools, so the arguments that it reads are checked against each tool that uses it.
    const vocabulary = {
      owner: `the fact \`${name}\``,
      names: [...CALLER_NAMES, 'secrets', 'result', ...all],
      secrets: spec.secrets,
    };
    const site: ActionSite = {
      path: ['facts', name],
      manifest,
      apis,
      findings,
      vocabulary,
      discovered,
      defaultMethod: 'GET',
      writes: false,
    };
    const action = spec.mcp ? compileMcpFact(spec.mcp, site) : compileAction(spec, site);
    if (!action) continue;
    const names = expressionsIn(action).flatMap((expression) => [...expression.names]);
    const paths = expressionsIn(action).flatMap((expression) => [...expression.paths]);
    const args = [
      ...paths.flatMap((path) => /^args\.([^.]+)$/.exec(path)?.[1] ?? []),
      ...names.filter((used) => !vocabulary.names.includes(used)),
    ];
    const needs = all.filter((other) => names.includes(other));
    facts.set(name, {
      name,
      action,
      needs,
      args,
      readsResult: names.includes('result'),
      many: spec.sql?.many ?? false,
      timeoutMs: spec.timeout,
      secrets: withApiSecrets(spec.secrets, [action]),
    });
  }

  for (const definition of definitions) {
    const { name, timeout = '5s', secrets = [] } = definition;
    const timeoutMs = parseDuration(timeout) ?? 0;
    if (facts.has(name)) findings.problem(['module'], `the fact \`${name}\` is declared twice; keep one`);
    if (!timeoutMs)
      findings.problem(['module'], `the timeout of the fact \`${name}\` must be a duration such as \`5s\``);
    facts.set(name, {
      name,
      action: { kind: 'lookup', definition },
      needs: [],
      args: [],
      many: false,
      timeoutMs,
      secrets,
    });
  }

  for (const { name, needs } of facts.values()) {
    if (RESERVED_NAMES.has(name))
      findings.problem(['facts', name], `\`${name}\` already has a meaning in rules; rename the fact`);
    if (factsBehind(needs, facts).some((fact) => fact.name === name)) {
      findings.problem(['facts', name], `the fact \`${name}\` depends on itself; break the circle`);
    }
  }
  return facts;
}

/** The facts among `names`, and those that their lookups read. */
export function factsBehind(names: Iterable<string>, facts: Map<string, Fact>): Fact[] {
  const reached = new Set(names);
  for (const name of reached) facts.get(name)?.needs.forEach((needed) => reached.add(needed));
  return [...reached].flatMap((name) => facts.get(name) ?? []);
}
