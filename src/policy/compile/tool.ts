import type { Api } from '../actions/http.js';
import { hashOf, type JsonObject } from '../values/json.js';
import type { Path } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import {
  HANDOFF_TOOL,
  type Action,
  type DiscoveredTool,
  type Fact,
  type Purpose,
  type Tool,
} from '../policy.js';
import { lastingCall } from '../actions/sql-parameters.js';
import { hint } from '../values/suggest.js';
import { compileAction } from './actions.js';
import { withApiSecrets } from './apis.js';
import { factsBehind } from './facts.js';
import { isUpstreamName, upstreamAction, withConditions } from './mcp.js';
import { CALLER_NAMES, RESERVED_NAMES, RULE_NAMES, type Findings, type Vocabulary } from './names.js';
import { compileRules } from './rules.js';
import { compileSchemas, type Sources } from './schemas.js';
import { compileUndo } from './undo.js';
import { compileVouches } from './vouches.js';

export interface Entry extends Sources {
  path: Path;
  written: JsonObject;
  /** Whether a pack wrote it. */
  isPack?: boolean;
  /** For one that is made of several entries: where a part of it was written. */
  relocate?: (rest: Path) => Path;
  /** Where those entries disagree. */
  findings?: Findings;
}

export interface Surroundings {
  manifest: Manifest;
  apis: Map<string, Api>;
  facts: Map<string, Fact>;
  discovered: Map<string, DiscoveredTool>;
}

const PURPOSES = ['run', 'preview', 'undo', 'reconcile'] as const;
/** Timers in Node and Postgres overflow at 2^31 ms. */
const LONGEST_TIMEOUT_MS = 24 * 24 * 60 * 60_000;

/** An entry that only adds policy to an upstream server's tool. */
export function isUpstreamEntry({ spec, definition }: Sources, manifest: Manifest): boolean {
  return !spec.run && !definition && isUpstreamName(spec.name, manifest);
}

function compileActions(
  entry: Entry,
  args: Vocabulary['args'],
  around: Surroundings & { inputSchema: JsonObject },
  findings: Findings,
): Partial<Record<Purpose, Action>> {
  const { spec, definition, seen, path } = entry;
  const writes = spec.side_effect !== 'read';
  const actions: Partial<Record<Purpose, Action>> = {};
  for (const purpose of PURPOSES) {
    const declared = spec[purpose];
    if (declared && definition?.[purpose])
      findings.problem(
        [...path, purpose],
        `the module already gives \`${spec.name}\` a ${purpose}; keep one`,
      );
    if (definition?.[purpose])
      actions[purpose] = { kind: 'function', definition, purpose, sandbox: spec.sandbox };
    if (!declared) continue;
    const undoNames = purpose === 'undo' ? ['result', 'preview', ...around.facts.keys()] : [];
    const names = [...CALLER_NAMES, 'secrets', 'call', ...undoNames];
    actions[purpose] = compileAction(declared, {
      ...around,
      path: [...path, purpose],
      findings,
      vocabulary: { owner: `\`${spec.name}\``, names, args, secrets: spec.secrets },
      writes: writes && (purpose === 'run' || purpose === 'undo'),
      defaultMethod: 'POST',
      guards: spec.guards,
      sandbox: spec.sandbox,
    });
  }
  if (!spec.run) actions.run ??= spec.name === HANDOFF_TOOL ? { kind: 'handoff' } : upstreamAction(seen);
  actions.run = withConditions(actions.run, spec, {
    path,
    findings,
    vocabulary: { owner: `\`${spec.name}\``, names: [...CALLER_NAMES, 'call'], args },
    isUpstream: isUpstreamEntry(entry, around.manifest),
  });
  if (actions.run?.kind === 'sql' && writes && spec.preview === undefined) {
    const lasting = lastingCall(actions.run.query);
    if (!lasting) actions.preview = { ...actions.run, mode: 'preview' };
    else
      findings.warning(
        [...path, 'run', 'sql', 'query'],
        `a rollback does not take back \`${lasting}\`, so this write is not previewed; give it a \`preview\` of its own, or \`preview: false\``,
      );
  }
  return actions;
}

function checkReferences(
  { spec, path }: Entry,
  args: Vocabulary['args'],
  used: Fact[],
  findings: Findings,
): void {
  for (const key of [
    'guards',
    'requires_approval_above',
    'cost',
    'constraints',
    'authorization',
    'call_policy',
    'result_policy',
  ] as const) {
    const empty = spec[key] !== undefined && Object.keys(spec[key]).length === 0;
    if (empty && key !== 'constraints')
      findings.problem([...path, key], `\`${key}\` is empty; fill it in or remove it`);
  }
  if (!args) return;
  // A guard on a misspelt argument would pass every call, so this holds even where other arguments are allowed.
  for (const name of Object.keys(spec.guards ?? {})) {
    if (
      args.names.includes(name) ||
      args.names.includes(name.split('.')[0] ?? '') ||
      (!args.closed && args.names.length === 0)
    )
      continue;
    findings.problem(
      [...path, 'guards', name],
      `\`${name}\` is not an argument of \`${spec.name}\`${hint(name, args.names)}`,
    );
  }
  for (const fact of args.closed ? used : []) {
    for (const name of fact.args.filter((read) => !args.names.includes(read))) {
      findings.problem(
        path,
        `the fact \`${fact.name}\` reads \`${name}\`, which is not an argument of \`${spec.name}\`${hint(name, args.names)}`,
      );
    }
  }
}

export function compileTool(entry: Entry, around: Surroundings, findings: Findings): Tool {
  const { spec, definition, seen, path, written } = entry;
  const { manifest, facts } = around;
  const { args: known, ...schemas } = compileSchemas(entry, path, findings);
  const unseen = isUpstreamEntry(entry, manifest) && !seen;
  const args = (unseen || seen?.assumed) && !spec.arguments && !spec.input_schema ? undefined : known;
  const actions = compileActions(entry, args, { ...around, inputSchema: schemas.inputSchema }, findings);
  const vocabulary = { owner: `\`${spec.name}\``, names: [...RULE_NAMES, ...facts.keys()], args };
  // A SQL write that cannot be tried out still loads. What reads its preview then fails.
  const hasPreview = Boolean(
    actions.preview ?? spec.preview ?? (actions.run?.kind === 'sql' && actions.run.mode === 'write'),
  );
  const rules = compileRules(spec, {
    path,
    manifest,
    findings,
    vocabulary,
    hasPreview,
    declared: 'name' in written,
  });
  const undo = compileUndo(entry, actions.undo, {
    facts,
    args: known.names,
    hasPreview,
    findings,
    vocabulary,
  });
  const used = factsBehind([...rules.reads.call, ...rules.reads.result, ...undo.undoReads], facts);
  for (const { name } of used.filter(({ readsResult }) => readsResult))
    findings.problem(
      path,
      `the fact \`${name}\` reads \`result\`, so only an undo's \`unchanged\` can use it`,
    );
  checkReferences(
    entry,
    args,
    [...new Set([...used, ...factsBehind(undo.undoWatch?.names ?? [], facts)])],
    findings,
  );
  const timeoutMs = spec.timeout ?? manifest.defaults.timeout;
  if (timeoutMs > LONGEST_TIMEOUT_MS)
    findings.warning([...path, 'timeout'], 'a tool can run for at most 24 days, so that is its `timeout`');

  const code = PURPOSES.map((purpose) => definition?.[purpose]?.toString());
  const missing = PURPOSES.find((purpose) => spec[purpose] && !actions[purpose]);
  return {
    name: spec.name,
    description: spec.description ?? seen?.description ?? '',
    origin: definition
      ? 'module'
      : spec.name === HANDOFF_TOOL
        ? 'builtin'
        : (seen?.origin ?? (unseen ? 'mcp' : 'manifest')),
    written,
    fingerprint: hashOf([written, schemas.inputSchema, rules.approvers, code, seen?.fingerprint]),
    targets: {},
    unavailable: seen?.held
      ? 'its definition changed upstream and is held for review'
      : unseen
        ? 'its server has not listed it'
        : missing && `the upstream tool behind its ${missing} is not available`,
    sideEffect: spec.side_effect,
    riskTier: spec.risk_tier,
    ...schemas,
    absent: Object.fromEntries(
      known.names.filter((name) => !RESERVED_NAMES.has(name)).map((name) => [name, null]),
    ),
    guards: spec.guards,
    scopes: spec.required_scope ?? [],
    ...rules,
    ...actions,
    vouches: compileVouches(spec, path, vocabulary, findings),
    rates: spec.rate_limit ?? [],
    secrets: withApiSecrets(spec.secrets, Object.values(actions)),
    scan: spec.scan,
    idempotent: spec.idempotent,
    ...undo,
    timeoutMs: Math.min(timeoutMs, LONGEST_TIMEOUT_MS),
    outageMs: spec.outage_wait ?? manifest.defaults.outage_wait,
    concurrency: spec.concurrency ?? manifest.defaults.concurrency,
    taskQueue: spec.task_queue,
    shadow: spec.shadow && spec.side_effect !== 'read',
    alternatives: spec.alternatives,
    aliases: spec.aliases,
  };
}
