import { matches } from '../../policy/decide/grants.js';
import type { JsonObject } from '../../policy/values/json.js';
import { listIn, mapIn, textIn, Unsupported, type OpenApi } from './document.js';
import { claimName, snakeCase } from './names.js';

const METHODS = ['get', 'post', 'put', 'patch', 'delete', 'head', 'options', 'trace'];

export interface Operation {
  /** The name of its tool. */
  name: string;
  method: string;
  path: string;
  spec: JsonObject;
  /** What it shares with the other operations on its path. */
  item: JsonObject;
}

export interface LeftOut {
  operation: string;
  reason: string;
}

export function titleOf({ method, path, spec }: Operation): string {
  const id = textIn(spec.operationId);
  return `${method} ${path}${id && ` (${id})`}`;
}

export function reasonOf(error: unknown): string {
  if (error instanceof Unsupported) return error.message;
  throw error;
}

/** Every operation, and the paths whose operations cannot be read. */
export function operationsOf(document: OpenApi): { operations: Operation[]; unread: LeftOut[] } {
  const operations: Operation[] = [];
  const unread: LeftOut[] = [];
  const taken = new Set<string>();
  for (const [path, value] of Object.entries(mapIn(document.root.paths))) {
    if (path.startsWith('x-')) continue;
    try {
      const item = { ...document.follow(value), ...mapIn(value) };
      for (const key of Object.keys(item).filter((one) => METHODS.includes(one))) {
        const spec = document.follow(item[key]);
        // Models' APIs take names of up to 64 characters.
        const name = claimName(snakeCase(textIn(spec.operationId)) || snakeCase(`${key} ${path}`), taken);
        operations.push({ name, method: key.toUpperCase(), path, spec, item });
      }
    } catch (error) {
      unread.push({ operation: path, reason: reasonOf(error) });
    }
  }
  return { operations, unread };
}

export function isPicked({ name, spec }: Operation, pattern: string): boolean {
  const labels = [name, spec.operationId, ...listIn(spec.tags)].map(textIn);
  return labels.some((label) => matches(pattern.toLowerCase(), label.toLowerCase()));
}

/** Its own parameters, and those of its path that it does not replace. */
export function parametersOf({ item, spec }: Operation, document: OpenApi): JsonObject[] {
  const all = [...listIn(item.parameters), ...listIn(spec.parameters)].map((one) => document.follow(one));
  return [...new Map(all.map((one) => [`${textIn(one.in)} ${textIn(one.name)}`, one])).values()];
}

export const isJson = (type: string): boolean => /[/+]json\s*(;|$)/i.test(type);

/** What it answers when it succeeds, by media type. */
export function answersOf({ spec }: Operation, document: OpenApi): [string, JsonObject][] {
  return Object.entries(mapIn(spec.responses))
    .filter(([status]) => status.startsWith('2'))
    .flatMap(([, response]) => {
      try {
        return Object.entries(mapIn(document.follow(response).content));
      } catch {
        // A request can be made without knowing its answer.
        return [];
      }
    })
    .map(([type, media]) => [type, mapIn(media)]);
}
