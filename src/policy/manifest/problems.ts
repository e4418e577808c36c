import { z } from 'zod';
import { isObject, own, type Json } from '../values/json.js';
import { excerpt, hint } from '../values/suggest.js';

export type Path = (string | number)[];

export interface Problem {
  path: Path;
  message: string;
}

/** One or more mistakes in a file that a person wrote. Each line reads `file:line:column: what and how to mend it`. */
export class ManifestError extends Error {
  override name = 'ManifestError';
  constructor(readonly lines: string[]) {
    super(
      [...lines.slice(0, 20), ...(lines.length > 20 ? [`…and ${lines.length - 20} more`] : [])].join('\n'),
    );
  }
}

type Issue = z.core.$ZodIssue;

function valueAt(root: unknown, path: Path): unknown {
  return path.reduce(
    (node, step) =>
      typeof node === 'object' && node ? own(node as Record<string, unknown>, String(step)) : undefined,
    root,
  );
}

/** The keys that `schema` takes at `path`, read from its JSON Schema. Only asked for when there is a mistake. */
function keysAt(schema: z.ZodType, path: Path): string[] {
  const root = z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' }) as Json;
  const expand = (node: Json | undefined): Record<string, Json>[] => {
    if (!isObject(node)) return [];
    const target =
      typeof node.$ref === 'string' ? (valueAt(root, node.$ref.split('/').slice(1)) as Json) : undefined;
    return [node, ...[target, node.anyOf, node.oneOf, node.allOf].flat().flatMap(expand)];
  };
  const child = (node: Record<string, Json>, step: string | number): Json | undefined =>
    typeof step === 'number'
      ? node.items
      : ((valueAt(node, ['properties', step]) as Json) ?? node.additionalProperties);
  const nodes = path.reduce(
    (found, step) => found.flatMap((node) => expand(child(node, step))),
    expand(root),
  );
  return [
    ...new Set(nodes.flatMap(({ properties }) => (isObject(properties) ? Object.keys(properties) : []))),
  ];
}

/** Whether a union's branch failed only because the value has another shape altogether. */
function isOtherShape(issues: Issue[], value: unknown): boolean {
  return issues.some((issue) => {
    if (issue.path.length > 0) return false;
    if (issue.code === 'invalid_union') return issue.errors.every((branch) => isOtherShape(branch, value));
    if (issue.code === 'invalid_value')
      return !issue.values.some((allowed) => typeof allowed === typeof value);
    return issue.code === 'invalid_type';
  });
}

/** Zod's issues as problems that name the key, what was found, and a likely correction. */
export function problemsOf(schema: z.ZodType, data: unknown, issues: Issue[], base: Path = []): Problem[] {
  return issues.flatMap((issue): Problem[] => {
    const path = [...base, ...(issue.path as Path)];
    const found = valueAt(data, path);
    const key = `\`${excerpt(String(path.findLast((step) => typeof step === 'string') ?? 'the top level'))}\``;
    if (issue.code === 'unrecognized_keys') {
      const known = keysAt(schema, path);
      return issue.keys.map((name) => ({
        path: [...path, name],
        message: `\`${excerpt(name)}\` is not a known key${hint(name, known)}`,
      }));
    }
    if (issue.code === 'invalid_union') {
      const branch = issue.errors.find((errors) => !isOtherShape(errors, found));
      if (branch) return problemsOf(schema, data, branch, path);
    }
    if (found === undefined && path.length > 0) return [{ path, message: `${key} is missing; add it` }];
    if (found === null && path.length > 0)
      return [{ path, message: `${key} is empty; give it a value or remove it` }];
    if (issue.code === 'invalid_value' && typeof found === 'string' && issue.values.length > 1) {
      return [
        {
          path,
          message: `\`${excerpt(found)}\` is not a valid ${key}${hint(found, issue.values.map(String))}`,
        },
      ];
    }
    const inner =
      issue.code === 'invalid_key'
        ? issue.issues[0]
        : issue.code === 'invalid_union' && issue.message === 'Invalid input'
          ? issue.errors[0]?.[0]
          : issue;
    return [{ path, message: `${key}: ${(inner ?? issue).message.replace(/^Invalid input: /, '')}` }];
  });
}
