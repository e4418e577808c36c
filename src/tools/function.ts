import { resolve } from 'node:path';
import { parseExact } from '../policy/exact-json.js';
import { MAX_RESULT_DEPTH } from '../policy/limits.js';
import { hiddenFiles, type ActionOf, type Invocation } from './invocation.js';
import { describeError, MAX_RESULT_BYTES, type Outcome } from './outcome.js';
import { runIsolated } from './sandbox/function.js';

/** Dates become ISO text and bigints their digits. What `JSON.stringify` would silently lose is refused. */
function toJson(value: unknown): Outcome {
  try {
    const text = JSON.stringify(value ?? null, (_, item: unknown) => {
      const kind = Object.prototype.toString.call(item).slice(8, -1);
      if (kind === 'Map' || kind === 'Set' || (kind === 'Number' && !Number.isFinite(item)))
        throw new Error();
      return typeof item === 'bigint' ? String(item) : item;
    });
    if (Buffer.byteLength(text) > MAX_RESULT_BYTES)
      return { kind: 'unreadable', reason: 'it is over the limit of 16 MiB' };
    const parsed = parseExact(text, MAX_RESULT_DEPTH, 'output');
    return parsed.ok ? { kind: 'done', value: parsed.value } : { kind: 'unreadable', reason: parsed.problem };
  } catch {
    return { kind: 'unreadable', reason: 'it cannot be written as JSON' };
  }
}

async function attempt(work: () => unknown): Promise<Outcome> {
  try {
    return toJson(await work());
  } catch (error) {
    const detail = describeError(error);
    // By name and not by class: the tool's module may have its own copy of this package.
    const { name, message } = Object(error) as Partial<Error>;
    return name === 'ToolError'
      ? { kind: 'failed', code: 'tool_error', said: message, detail }
      : { kind: 'unknown', code: 'tool_error', detail };
  }
}

export function runFunction(
  { definition, purpose, sandbox }: ActionOf<'function'>,
  invocation: Invocation,
): Promise<Outcome> {
  const { policy, args, result = null, context } = invocation;
  if (sandbox && sandbox !== 'none') {
    const { signal, ...plain } = context;
    const { baseDir, manifest } = policy;
    const hide = hiddenFiles(policy);
    const modulePath = resolve(baseDir, manifest.module ?? '');
    return runIsolated({
      modulePath,
      tool: definition.name,
      action: purpose,
      args,
      context: { ...plain, result },
      sandbox,
      baseDir,
      hide,
      signal,
    });
  }
  // A copy, so that a tool which changes its arguments cannot change what is on record.
  return attempt(() => definition[purpose]?.(structuredClone(args), { ...context, result }));
}

export function runLookup(
  { definition }: ActionOf<'lookup'>,
  { args, context }: Invocation,
): Promise<Outcome> {
  return attempt(async () => {
    const copy = structuredClone(args);
    const value = await definition.lookup(
      definition.arguments ? definition.arguments.parse(copy) : copy,
      context,
    );
    return value === null || value === undefined || !definition.result
      ? value
      : definition.result.parse(value);
  });
}
