import type { Definition } from '../define.js';
import { matches } from '../decide/grants.js';
import type { ParsedManifest } from '../manifest/parse.js';
import { ManifestError, type Path, type Problem } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import { HANDOFF_TOOL, type DiscoveredTool, type Policy, type Tool } from '../policy.js';
import { hint, nearest } from '../values/suggest.js';
import { compileApis } from './apis.js';
import { entriesOf } from './entries.js';
import { compileFacts } from './facts.js';
import { compileIdentity } from './identity.js';
import { checkPatterns } from './patterns.js';
import { relocated } from './layers.js';
import { isUpstreamName } from './mcp.js';
import { modelProblems } from './models.js';
import { Findings } from './names.js';
import { targetFinder } from './targets.js';
import { compileTool } from './tool.js';
import { checkSets } from './vouches.js';
import { checkOAuth } from './oauth.js';

export interface CompileOptions {
  baseDir?: string;
  privatePaths?: string[];
  policyPaths?: string[];
  /** What the manifest's `module` exports. */
  definitions?: Definition[];
  /** The text of that module. */
  moduleText?: string;
  discovered?: DiscoveredTool[];
  /** The environment that database drivers read. */
  processEnv?: Record<string, string | undefined>;
}

function compileRoles(
  manifest: Manifest,
  tools: Map<string, Tool>,
  findings: Findings,
): Map<string, Set<string>> {
  const names = [...tools.keys()].filter((name) => name !== HANDOFF_TOOL);
  const listed = (role: string, pattern: string, index: number): string[] => {
    // Offline, a tool named like the pattern stands for those not yet seen, and must not hide the others.
    const found =
      tools.has(pattern) && !pattern.includes('*')
        ? [pattern]
        : names.filter((name) => matches(pattern, name));
    if (found.length === 0 && !isUpstreamName(pattern, manifest)) {
      const meant = nearest(
        pattern,
        names.map((name) => (pattern.endsWith('*') ? `${name.slice(0, pattern.length)}*` : name)),
      );
      findings.warning(
        ['roles', role, index],
        `\`${pattern}\` matches no tool${meant ? `; did you mean \`${meant}\`?` : ''}`,
      );
    }
    return found;
  };
  return new Map(
    Object.entries(manifest.roles).map(([role, patterns]) => [
      role,
      new Set(patterns.flatMap((pattern, index) => listed(role, pattern, index))),
    ]),
  );
}

/** Checks every cross-reference and compiles every rule. Throws a `ManifestError` that lists all that is wrong. */
export function compilePolicy(
  parsed: ParsedManifest,
  {
    baseDir = '/',
    privatePaths = [],
    policyPaths = [],
    definitions = [],
    moduleText,
    discovered = [],
    processEnv,
  }: CompileOptions = {},
): Policy {
  const { manifest } = parsed;
  const findings = new Findings(parsed.unexpanded);
  const minters = new Map(
    definitions.filter((one) => one.kind === 'toolgate.secret').map((minter) => [minter.name, minter]),
  );
  const secrets = [...Object.keys(manifest.secrets), ...minters.keys()];
  const apis = compileApis(manifest, secrets, findings);
  const known = { manifest, apis, discovered: new Map(discovered.map((seen) => [seen.name, seen])) };
  const facts = compileFacts(
    known,
    definitions.filter((one) => one.kind === 'toolgate.fact'),
    findings,
  );
  const around = { ...known, facts };
  const entries = entriesOf(
    parsed,
    definitions.filter((one) => one.kind === 'toolgate.tool'),
    discovered,
    findings,
  );

  const tools = new Map<string, Tool>();
  const targetsOf = targetFinder(parsed, definitions, moduleText, processEnv);
  for (const entry of entries) {
    // An upstream can change at any time, so what goes wrong with its tool disables that tool alone.
    const own = entry.seen ? new Findings(parsed.unexpanded) : findings;
    own.problems.push(...(entry.findings?.problems ?? []));
    own.warnings.push(...(entry.findings?.warnings ?? []));
    const tool = compileTool(entry, around, own);
    if (own !== findings && own.problems.length > 0) {
      tool.unavailable = 'its definition cannot be used';
      tool.problems = own.problems.map(({ message }) => message);
    }
    if (own !== findings) findings.warnings.push(...own.problems, ...own.warnings);
    tools.set(tool.name, { ...tool, targets: targetsOf(tool) });
  }

  const checkSecrets = (path: Path, names: string[]): void => {
    for (const name of names.filter((one) => !secrets.includes(one)))
      findings.problem(path, `there is no secret \`${name}\`${hint(name, secrets)}`);
  };
  for (const fact of facts.values()) checkSecrets(['facts', fact.name, 'secrets'], fact.secrets);
  const aliases = new Set<string>();
  for (const { spec, path } of entries) {
    checkSecrets([...path, 'secrets'], spec.secrets);
    for (const name of spec.alternatives.filter((one) => !tools.has(one) && !isUpstreamName(one, manifest))) {
      findings.problem([...path, 'alternatives'], `there is no tool \`${name}\`${hint(name, tools.keys())}`);
    }
    for (const alias of spec.aliases) {
      const taken = aliases.has(alias) || Boolean(tools.get(alias)?.written.name);
      if (taken) findings.problem([...path, 'aliases'], `\`${alias}\` already names another tool`);
      aliases.add(alias);
    }
  }
  findings.problems.push(...modelProblems(manifest));
  checkOAuth(manifest, findings);
  checkPatterns(manifest, tools, facts, findings);
  checkSets(entries, tools, manifest, findings);
  const roles = compileRoles(manifest, tools, findings);
  const identity = compileIdentity(manifest, findings);

  // A pattern's mistake is found once for each tool that it matches.
  const located = (problems: Problem[]): string[] => [
    ...new Set(problems.map((problem) => parsed.locate(relocated(problem, entries)))),
  ];
  if (findings.problems.length > 0) throw new ManifestError(located(findings.problems));
  const { version, written, credentials } = parsed;
  return {
    version,
    manifest,
    written,
    baseDir,
    privatePaths,
    policyPaths,
    tools,
    facts,
    roles,
    identity,
    minters,
    credentials,
    warnings: located(findings.warnings),
  };
}
