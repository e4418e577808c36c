import { realpath } from 'node:fs/promises';
import { dirname, relative, resolve, sep } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { $RefParser, type FileInfo } from '@apidevtools/json-schema-ref-parser';
import { parse } from 'yaml';
import { readText } from '../../config/files.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { MAX_YAML_ALIASES } from '../../policy/values/size-limits.js';
import { excerpt } from '../../policy/values/suggest.js';

/** Why an operation, or one of its parameters, cannot be imported. */
export class Unsupported extends Error {}

export interface OpenApi {
  root: JsonObject;
  /** The object that a value is or refers to; the same one each time. Throws `Unsupported` if it cannot be had. */
  follow(value: Json | undefined): JsonObject;
}

export const MAX_DOCUMENT_BYTES = 200 * 1024 * 1024;
const MAX_HOPS = 50;
/** Local files go by this name, so that the resolver can be given no way to reach a disk or a network itself. */
const LOCAL = 'https://document.invalid';

const urlOf = (path: string): string => LOCAL + pathToFileURL(path).pathname;

export const mapIn = (value: Json | undefined): JsonObject => (isObject(value) ? value : {});
export const listIn = (value: Json | undefined): Json[] => (Array.isArray(value) ? value : []);
export const textIn = (value: Json | undefined): string => (typeof value === 'string' ? value : '');

function parseText(text: string, file: string): Json {
  try {
    return JSON.parse(text) as Json;
  } catch (notJson) {
    try {
      if (/\.json$/i.test(file) && /^\s*\{/.test(text)) throw notJson;
      // The check for repeated keys takes quadratic time.
      return parse(text.replace(/\r\n?/g, '\n'), {
        merge: true,
        uniqueKeys: false,
        maxAliasCount: MAX_YAML_ALIASES,
        logLevel: 'error',
      }) as Json;
    } catch (error) {
      throw new Error(`${file}: ${(error as Error).message.split('\n', 1)[0]?.replace(/:$/, '')}`, {
        cause: error,
      });
    }
  }
}

/** Makes each `$ref` absolute, so that it can be followed without knowing which file it came from. */
function anchored(root: Json, base: string): Json {
  const seen = new Set([root]);
  for (const node of seen) {
    if (typeof node !== 'object' || node === null) continue;
    if (isObject(node) && typeof node.$ref === 'string' && URL.canParse(node.$ref, base))
      node.$ref = new URL(node.$ref, base).href;
    for (const child of Object.values(node)) if (typeof child === 'object') seen.add(child);
  }
  return root;
}

/** Whether a file says that it is OpenAPI or Swagger, of any version. */
export function isOpenApi(text: string): boolean {
  return /(?:^[ \t]*(?:openapi|swagger)|["'](?:openapi|swagger)["'])\s*:\s*["']?\d/m.test(text);
}

/** Reads the document and the files that it refers to, if they are under its folder or the current one. */
export async function readOpenApi(file: string, text: string): Promise<OpenApi> {
  const path = resolve(file);
  const root = mapIn(anchored(parseText(text, file), urlOf(path)));
  const version = JSON.stringify(root.openapi ?? root.swagger ?? null).replaceAll('"', '');
  if (!/^3(\.[01](\.|$)|$)/.test(version))
    throw new Error(
      `${file}: its version is ${excerpt(version)}, and only OpenAPI 3.0 and 3.1 are read. Convert it first.`,
    );

  const folders = await Promise.all([dirname(path), '.'].map((folder) => realpath(folder)));
  const unread = new Map<string, string>();
  const read = async ({ url }: FileInfo): Promise<Json> => {
    try {
      if (!url.startsWith(`${LOCAL}/`)) throw new Error('it is remote, and is not fetched');
      const real = await realpath(fileURLToPath(`file://${url.slice(LOCAL.length)}`)).catch(() => {
        throw new Error('there is no such file');
      });
      if (folders.every((folder) => relative(folder, real).split(sep)[0] === '..'))
        throw new Error("it is outside the document's folder and the current one");
      return anchored(parseText(await readText(real, MAX_DOCUMENT_BYTES), real), url);
    } catch (error) {
      unread.set(url, (error as Error).message);
      return {};
    }
  };
  const refs = await new $RefParser().resolve(urlOf(path), root, {
    resolve: { file: false, http: false, local: { order: 1, canRead: true, read } },
  });

  const known = new Map<string, Json>();
  const target = (ref: string): Json => {
    try {
      if (!known.has(ref)) known.set(ref, refs.get(ref) as Json);
      return known.get(ref) ?? null;
    } catch {
      return null;
    }
  };
  // Nothing is expanded ahead of need: a cycle costs nothing, and a broken `$ref` spoils only what uses it.
  const follow = (value: Json | undefined): JsonObject => {
    let node = value;
    for (let hops = 0; isObject(node) && typeof node.$ref === 'string'; hops++) {
      const ref: string = node.$ref;
      const why = unread.get(ref.split('#', 1)[0] ?? '');
      node = why || hops > MAX_HOPS ? null : target(ref);
      if (node !== null) continue;
      const written = ref
        .replace(urlOf(path), '')
        .replace(`${urlOf(dirname(path))}/`, '')
        .replace(LOCAL, '');
      throw new Unsupported(
        `the $ref ${excerpt(written, 200)} cannot be followed: ${why ?? 'it leads nowhere'}`,
      );
    }
    return mapIn(node);
  };
  return { root, follow };
}
