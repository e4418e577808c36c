import { basename } from 'node:path';
import { compilePolicy } from '../../policy/compile/index.js';
import { parseManifest } from '../../policy/manifest/parse.js';
import { ManifestError } from '../../policy/manifest/problems.js';
import { MAX_MANIFEST_BYTES } from '../../policy/values/size-limits.js';
import { hint } from '../../policy/values/suggest.js';
import type { Variable } from '../init/secrets.js';
import { Connections } from './connections.js';
import { listIn, readOpenApi, textIn } from './document.js';
import { manifestText, oneLine, toolText } from './manifest-text.js';
import { isPicked, operationsOf, reasonOf, titleOf, type LeftOut, type Operation } from './operations.js';
import { Schemas } from './schemas.js';
import { routeOf, type Surroundings } from './siblings.js';
import { importTool, type ImportedTool } from './tools.js';

export interface ImportedApi {
  manifest: string;
  /** Each tool, with the operation that it came from. */
  tools: { name: string; method: string; path: string }[];
  leftOut: LeftOut[];
  variables: Variable[];
}

/** The bytes that each tool's schemas may take. The first under which the whole manifest is in proportion is used. */
const ALLOWANCES = [48_000, 16_000, 8000, 4000, 2000, 1000, 0];
const SMALL_MANIFEST = 256 * 1024;

interface Draft {
  tools: (ImportedTool & { text: string })[];
  leftOut: LeftOut[];
}

function picked(operations: Operation[], only: string[], file: string): Operation[] {
  for (const pattern of only.filter((one) => !operations.some((operation) => isPicked(operation, one)))) {
    const labels = new Set(
      operations.flatMap(({ spec }) => [...listIn(spec.tags), spec.operationId].map(textIn)),
    );
    labels.delete('');
    throw new Error(
      oneLine(`No operation in ${file} has an id or a tag like \`${pattern}\`${hint(pattern, labels)}`),
    );
  }
  return only.length === 0
    ? operations
    : operations.filter((one) => only.some((pattern) => isPicked(one, pattern)));
}

/** Undefined as soon as the tools take more than `most` bytes. */
function draft(
  operations: Operation[],
  around: Surroundings,
  allowance: number,
  most: number,
): Draft | undefined {
  const made: Draft = { tools: [], leftOut: [] };
  let size = 0;
  for (const operation of operations) {
    try {
      const tool = importTool(operation, around, allowance);
      const text = toolText(tool);
      if ((size += Buffer.byteLength(text)) > most) return undefined;
      made.tools.push({ ...tool, text });
    } catch (error) {
      made.leftOut.push({ operation: titleOf(operation), reason: reasonOf(error) });
    }
  }
  return made;
}

/** Why the manifest would not load, if it would not. */
function whyUnusable(manifest: string): string | undefined {
  try {
    compilePolicy(parseManifest(manifest, { allowUnset: true }));
    return undefined;
  } catch (error) {
    if (!(error instanceof ManifestError)) throw error;
    return error.lines[0]?.replace(/^\S+ /, '');
  }
}

/** A manifest that loads, with a tool for each operation that `only` picks by id or tag, or for all. */
export async function importOpenApi(file: string, text: string, only: string[] = []): Promise<ImportedApi> {
  const document = await readOpenApi(file, text);
  const { operations, unread } = operationsOf(document);
  const connections = new Connections(document);
  const routes = new Map(operations.map((one) => [routeOf(one.method, one.path), one]));
  const around = { document, connections, routes, schemas: new Schemas(document) };
  const wanted = picked(operations, only, file);

  // A schema that many operations share is written out in each, so each gets less room as the whole grows.
  const most = MAX_MANIFEST_BYTES * 0.8;
  const inProportion = Math.min(most, Math.max(SMALL_MANIFEST, 3 * text.length));
  let made: Draft | undefined;
  for (const allowance of ALLOWANCES)
    made ??= draft(wanted, around, allowance, allowance > 0 ? inProportion : most);
  if (!made)
    throw new Error(`${file} has more operations than one manifest can hold. Pick some with --only.`);

  let { tools } = made;
  const leftOut = [...unread, ...made.leftOut];
  const write = (some: Draft['tools'], omitted: LeftOut[] = []): string =>
    manifestText({
      source: basename(file),
      ...connections.written(some.map(({ api }) => api)),
      tools: some.map((tool) => tool.text),
      leftOut: omitted,
    });
  if (whyUnusable(write(tools))) {
    tools = tools.filter((tool) => {
      const why = whyUnusable(write([tool]));
      if (why)
        leftOut.push({ operation: titleOf(tool.operation), reason: `its tool would not load: ${why}` });
      return !why;
    });
  }
  if (tools.length === 0) {
    const reasons = leftOut
      .slice(0, 20)
      .map(({ operation, reason }) => `\n  ${oneLine(`${operation}: ${reason}`)}`);
    throw new Error(`${file} has no operation that can become a tool.${reasons.join('')}`);
  }
  return {
    manifest: write(tools, leftOut),
    tools: tools.map(({ operation: { name, method, path } }) => ({ name, method, path })),
    leftOut: leftOut.map(({ operation, reason }) => ({
      operation: oneLine(operation),
      reason: oneLine(reason),
    })),
    variables: connections.written(tools.map(({ api }) => api)).variables,
  };
}
