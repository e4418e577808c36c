import { resolve } from 'node:path';
import { hiddenFiles, type ActionOf, type Invocation, type Line, type Opened } from './invocation.js';
import { jsonText } from './json-text.js';
import { describeError, outcomeOfJson, type Outcome } from './outcome.js';
import { openIsolated } from './sandbox/function.js';

async function attempt(work: () => unknown): Promise<Outcome> {
  try {
    return outcomeOfJson(jsonText(await work()));
  } catch (error) {
    const detail = describeError(error);
    // By name and not by class: the tool's module may have its own copy of this package.
    const { name, message } = Object(error) as Partial<Error>;
    return name === 'ToolError'
      ? { kind: 'failed', code: 'tool_error', said: message, detail }
      : { kind: 'unknown', code: 'tool_error', detail };
  }
}

const lineTo = (work: () => unknown): Line => ({ kind: 'open', send: () => attempt(work) });

export function openFunction(
  { definition, purpose, sandbox }: ActionOf<'function'>,
  invocation: Invocation,
): Opened | Promise<Opened> {
  const { policy, args, result = null, context, afterwards } = invocation;
  if (sandbox && sandbox !== 'none') {
    const { signal, ...plain } = context;
    const { baseDir, manifest } = policy;
    const call = { tool: definition.name, action: purpose, args, context: { ...plain, result } };
    const place = { modulePath: resolve(baseDir, manifest.module ?? ''), baseDir, hide: hiddenFiles(policy) };
    return openIsolated({ ...call, ...place, sandbox, signal, afterwards });
  }
  // A copy, so that a tool which changes its arguments cannot change what is on record.
  return lineTo(() =>
    definition[purpose]?.(structuredClone(args), { facts: {}, preview: null, ...context, result }),
  );
}

export function openLookup({ definition }: ActionOf<'lookup'>, { args, context }: Invocation): Line {
  return lineTo(async () => {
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
