import { existsSync, realpathSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { compilePolicy } from '../policy/compile/index.js';
import { definitionsIn, type Definition } from '../policy/define.js';
import { hashOf } from '../policy/values/json.js';
import type { Included } from '../policy/manifest/include.js';
import { parseManifest, type ParsedManifest, type ParseOptions } from '../policy/manifest/parse.js';
import { ManifestError } from '../policy/manifest/problems.js';
import type { DiscoveredTool, Policy } from '../policy/policy.js';
import { readText } from './files.js';
import { readIncluded } from './included.js';

export interface LoadOptions extends Omit<ParseOptions, 'file' | 'included'> {
  /** Tools, facts and secrets declared in code, beside those of the manifest's `module`. */
  definitions?: Definition[];
  discovered?: DiscoveredTool[];
  /** Toolgate's own data folder, if it has one. */
  dataDir?: string;
  /** Hears of each included file before it is read, so that one that is broken or missing can be watched too. */
  onInclude?: (path: string) => void;
}

/** A manifest and its module, read but not yet compiled. */
export interface Loaded {
  source: string;
  included: Included;
  parsed: ParsedManifest;
  baseDir: string;
  privatePaths: string[];
  policyPaths: string[];
  definitions: Definition[];
  modulePath?: string;
  moduleText?: string;
  processEnv: NodeJS.ProcessEnv;
}

/** Lets a manifest that uses the database of `dev` be read while none runs. It names a socket that is not there. */
export const DEV_NOT_STARTED = {
  TOOLGATE_DEV_DATABASE_URL: 'postgres:///toolgate?host=/toolgate-dev-is-not-running',
};

const firstHashes = new Map<string, string>();

async function importModule(
  path: string,
): Promise<{ definitions: Definition[]; hash: string; text: string }> {
  const text = await readFile(path, 'utf8');
  const hash = hashOf(text);
  if (!firstHashes.has(path)) firstHashes.set(path, hash);
  // Node caches a module by its URL. The first version has the plain one, and so is shared with the application.
  const url = pathToFileURL(path).href + (firstHashes.get(path) === hash ? '' : `?${hash}`);
  const exports = (await import(url)) as { default?: unknown };
  const inDefault =
    typeof exports.default === 'object' && exports.default ? definitionsIn(exports.default) : [];
  return { definitions: [...new Set([...definitionsIn(exports), ...inDefault])], hash, text };
}

/** Each path, where it leads, and where it is itself, should it be a link. */
function withRealPaths(paths: string[]): string[] {
  const real = (path: string): string => (existsSync(path) ? realpathSync(path) : path);
  return [...new Set(paths.flatMap((path) => [path, real(path), join(real(dirname(path)), basename(path))]))];
}

/** Reads a manifest and checks its shape, without running its module. */
export async function readSource(
  file: string,
  { env = { ...DEV_NOT_STARTED, ...process.env }, allowUnset, onInclude }: LoadOptions = {},
): Promise<Pick<Loaded, 'source' | 'included' | 'parsed'>> {
  if (!existsSync(file))
    throw new ManifestError([
      `${file}: there is no such file; run \`toolgate init\`, or name one with --config`,
    ]);
  const source = await readText(file);
  const included = await readIncluded(file, source, onInclude);
  return { source, included, parsed: parseManifest(source, { file, env, allowUnset, included }) };
}

export async function readManifest(file: string, options: LoadOptions = {}): Promise<Loaded> {
  const { definitions = [], dataDir } = options;
  const files = [resolve(file)];
  const onInclude = (path: string): void => {
    files.push(path);
    options.onInclude?.(path);
  };
  const read = { ...(await readSource(file, { ...options, onInclude })), processEnv: process.env };
  const { parsed } = read;
  const baseDir = dirname(resolve(file));
  const privatePaths = [...files, ...(dataDir ? [resolve(dataDir)] : [])];
  if (parsed.manifest.module === undefined)
    return { ...read, baseDir, privatePaths, policyPaths: withRealPaths(privatePaths), definitions };

  const modulePath = resolve(baseDir, parsed.manifest.module);
  const refuse = (why: string): never => {
    throw new ManifestError([
      parsed.locate({ path: ['module'], message: `cannot use ${parsed.manifest.module}: ${why}` }),
    ]);
  };
  const module = await importModule(modulePath).catch((error: NodeJS.ErrnoException) =>
    refuse(
      error.code === 'ERR_UNKNOWN_FILE_EXTENSION'
        ? 'this Node cannot run TypeScript; name the compiled .js file'
        : error.message,
    ),
  );
  if (module.definitions.length === 0)
    refuse('it exports nothing made with defineTool, defineFact or defineSecret');
  const version = hashOf([parsed.version, module.hash]).slice(0, 12);
  return {
    ...read,
    parsed: { ...parsed, version },
    baseDir,
    privatePaths,
    policyPaths: withRealPaths([...privatePaths, modulePath]),
    definitions: [...module.definitions, ...definitions],
    modulePath,
    moduleText: module.text,
  };
}

/**
 * Reads, checks and compiles a manifest. Throws a `ManifestError` with the file and line of each mistake.
 *
 * @example
 * const policy = await loadPolicy('toolgate.yaml');
 */
export async function loadPolicy(file: string, options: LoadOptions = {}): Promise<Policy> {
  const loaded = await readManifest(file, options);
  return compilePolicy(loaded.parsed, { ...loaded, discovered: options.discovered });
}
