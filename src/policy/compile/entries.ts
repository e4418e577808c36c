import { matches } from '../decide/grants.js';
import type { ToolDefinition } from '../define.js';
import { isObject, type Json } from '../values/json.js';
import { outputToolPatterns } from '../manifest/models.js';
import type { ParsedManifest } from '../manifest/parse.js';
import { problemsOf } from '../manifest/problems.js';
import { toolSchema, type ToolSpec } from '../manifest/tool.js';
import { HANDOFF_TOOL, type DiscoveredTool } from '../policy.js';
import { layered } from './layers.js';
import type { Findings } from './names.js';
import { isPattern } from './patterns.js';
import { isUpstreamEntry, type Entry } from './tool.js';

/** It only hands the answer to the application, and its result is the framework's acknowledgement. */
const OUTPUT_TOOL = { side_effect: 'read', result_policy: 'safe' };

const CODE_KEYS = new Set([
  'kind',
  'arguments',
  'result',
  'run',
  'preview',
  'undo',
  'undoOptions',
  'reconcile',
]);

/** A tool from the module, with the manifest entry of the same name laid over it. */
function fromModule(
  definition: ToolDefinition,
  overlay: Entry | undefined,
  findings: Findings,
): Entry | undefined {
  const keys = Object.fromEntries<Json>(Object.entries(definition).filter(([key]) => !CODE_KEYS.has(key)));
  const parsed = toolSchema.safeParse(keys);
  const problems = parsed.success
    ? []
    : problemsOf(toolSchema, keys, parsed.error.issues).map(({ message }) => message);
  if (typeof definition.run !== 'function') problems.push('`run` must be a function');
  for (const message of problems)
    findings.problem(['module'], `in defineTool \`${definition.name}\`: ${message}`);
  if (!parsed.success) return undefined;
  if (!overlay) return { spec: parsed.data, definition, written: keys, path: ['module'] };

  // Replacing a rule would silently drop it, so a key may be set on one side only.
  for (const key of Object.keys(overlay.written).filter((name) => name !== 'name' && name in keys)) {
    if (overlay.written[key] === keys[key]) continue;
    findings.problem(
      [...overlay.path, key],
      `the module already sets \`${key}\` for \`${definition.name}\`; keep one`,
    );
  }
  const added = Object.entries(overlay.spec).filter(([key]) => key in overlay.written);
  const spec: ToolSpec = { ...parsed.data, ...Object.fromEntries(added) };
  return { spec, definition, written: { ...keys, ...overlay.written }, path: overlay.path };
}

/** Handing work to another agent is judged, and approved, as a call to a built-in tool. */
function handoff({ manifest, written }: ParsedManifest): Entry | undefined {
  if (!manifest.delegation) return undefined;
  const { rules, ...approval } = manifest.delegation;
  const list = { type: 'array', items: { type: 'string' } };
  const [name, text] = [{ type: 'string' }, { type: 'string', optional: true }];
  const spec = toolSchema.parse({
    name: HANDOFF_TOOL,
    description: 'Hand work to another agent.',
    side_effect: 'read',
    arguments: { from: name, to: name, tools: list, writes: { type: 'boolean' }, task: text },
    result_policy: 'safe',
    call_policy: [
      ...rules.map(({ id, from, to, when, action, message }, index) => {
        const tests = [to && `args.to in ${JSON.stringify(to)}`, when && `(${when})`].filter(Boolean);
        return {
          id: id ?? `delegation[${index}]`,
          agents: from,
          when: tests.join(' && ') || undefined,
          action,
          message,
        };
      }),
      { id: 'delegation.default', action: 'allow_always' },
    ],
  });
  return {
    spec: { ...spec, approval },
    written: { name: HANDOFF_TOOL, delegation: written.delegation ?? null },
    path: ['delegation'],
  };
}

/** Every tool that the manifest, its module and discovery speak of, one entry for each name. */
export function entriesOf(
  parsed: ParsedManifest,
  definitions: ToolDefinition[],
  discovered: DiscoveredTool[],
  findings: Findings,
): Entry[] {
  const { manifest, written, origins } = parsed;
  const entries = new Map<string, Entry>();
  /** Patterns, and what other files say of a name that has its entry already. */
  const layers: Entry[] = [];
  const inFiles = new Set<string>();
  manifest.tools.forEach((spec, index) => {
    const path = ['tools', index];
    const asWritten = Array.isArray(written.tools) ? written.tools[index] : undefined;
    const { file = 0, isPack } = origins?.[index] ?? {};
    const isRepeat = inFiles.has(`${file} ${spec.name}`);
    inFiles.add(`${file} ${spec.name}`);
    if (isRepeat)
      findings.problem([...path, 'name'], `\`${spec.name}\` is declared twice; merge the two entries`);
    if (spec.name === HANDOFF_TOOL)
      findings.problem(
        [...path, 'name'],
        `\`${HANDOFF_TOOL}\` is built in; set its rules under \`delegation\``,
      );
    const entry = { spec, path, isPack, written: isObject(asWritten) ? asWritten : {} };
    if (!isPattern(spec.name) && (isRepeat || !entries.has(spec.name))) entries.set(spec.name, entry);
    else layers.push(entry);
  });

  for (const definition of definitions) {
    const overlay = entries.get(definition.name);
    if (overlay?.definition)
      findings.problem(['module'], `the module defines \`${definition.name}\` twice; keep one`);
    const entry = fromModule(definition, overlay, findings);
    if (entry) entries.set(definition.name, entry);
  }

  for (const seen of discovered) {
    const entry = entries.get(seen.name);
    if (seen.origin === 'mcp' && !Object.hasOwn(manifest.mcp_servers, seen.server ?? '')) continue;
    if (entry && seen.origin === 'mcp' && !entry.spec.run && !entry.definition) entry.seen = seen;
    if (entry || seen.name === HANDOFF_TOOL) continue;
    const isOutput =
      seen.origin === 'proxy' &&
      outputToolPatterns(manifest.providers).some((one) => matches(one, seen.name));
    const spec = {
      ...toolSchema.parse({ name: 'discovered', ...(isOutput && OUTPUT_TOOL) }),
      name: seen.name,
    };
    // What a proxied request says about its tools comes from the agent, so it cannot stand in for a server's.
    if (seen.origin === 'proxy' && isUpstreamEntry({ spec }, manifest)) continue;
    entries.set(seen.name, { spec, seen, written: {}, path: ['mcp_servers', seen.server ?? ''] });
  }

  const builtin = handoff(parsed);
  const all = [...entries.values()].map((entry) => layered(entry, layers));
  return [...all, ...(builtin ? [builtin] : [])];
}
