import {
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  parseDocument,
  visit,
  type Document,
} from 'yaml';
import type { z } from 'zod';
import {
  MAX_MANIFEST_BYTES,
  MAX_YAML_ALIASES,
  MAX_YAML_DEPTH,
  MAX_YAML_TOKENS,
} from '../values/size-limits.js';
import { ManifestError, problemsOf, type Path, type Problem } from './problems.js';

export interface YamlFile {
  data: unknown;
  /** `file:line:column: message`, at the closest place that exists in the file. */
  locate: (problem: Problem) => string;
}

function offsetOf(document: Document, path: Path): number {
  let node: unknown = document.contents;
  let offset = 0;
  for (const step of path) {
    if (isAlias(node)) node = node.resolve(document);
    const pair = isMap(node)
      ? node.items.find(({ key }) => isScalar(key) && String(key.value) === String(step))
      : undefined;
    const marker = pair ? pair.key : isSeq(node) ? node.items[Number(step)] : undefined;
    // A list of one may be written as its only item.
    if (!isNode(marker) && step === 0) continue;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
    node = pair ? pair.value : marker;
  }
  return offset;
}

/** The size of the data once aliases are written out, counted without writing them out. */
function expandedSize(value: unknown, known = new Map<object, number>()): number {
  if (typeof value !== 'object' || value === null) return typeof value === 'string' ? value.length + 1 : 1;
  if (!known.has(value)) {
    known.set(value, Infinity); // An alias inside its own anchor never ends.
    known.set(
      value,
      Object.values(value).reduce<number>((sum, item) => sum + expandedSize(item, known), 8),
    );
  }
  return known.get(value) ?? Infinity;
}

/** The parser takes hundreds of bytes for each value, so what it would choke on is found with the lexer alone. */
function whyTooComplex(text: string): string | undefined {
  let [tokens, brackets, onLine] = [0, 0, 0];
  for (const token of new Lexer().lex(text)) {
    if (token === '[' || token === '{') brackets++;
    else if (token === ']' || token === '}') brackets--;
    else if (token === '-' || token === '?') onLine++;
    else if (token === '\n') onLine = 0;
    if (brackets + onLine > MAX_YAML_DEPTH) return `it is nested more than ${MAX_YAML_DEPTH} levels deep`;
    if (++tokens > MAX_YAML_TOKENS)
      return `it is over the limit of ${MAX_YAML_TOKENS} values and marks between them`;
  }
  return undefined;
}

/** Reads YAML within the limits on size and alias expansion. Throws a `ManifestError`. */
export function readYaml(text: string, file: string): YamlFile {
  if (Buffer.byteLength(text) > MAX_MANIFEST_BYTES)
    throw new ManifestError([`${file}: it is over the limit of 5 MiB`]);
  const source = text.replace(/\r\n?/g, '\n');
  const tooComplex = whyTooComplex(source);
  if (tooComplex) throw new ManifestError([`${file}: ${tooComplex}`]);
  const lineCounter = new LineCounter();
  const at = (offset: number, message: string): string => {
    const { line, col } = lineCounter.linePos(offset);
    return `${file}:${line}:${col}: ${message}`;
  };
  const document = parseDocument(source, {
    lineCounter,
    merge: true,
    prettyErrors: false,
  });
  // A warning is fatal too: YAML reads `rule: !blocked` as a tag on nothing, which would drop the rule.
  const mistakes = [...document.errors, ...document.warnings].map(({ pos, message, code }) =>
    at(pos[0], code === 'TAG_RESOLVE_FAILED' ? 'a value that starts with `!` must be in quotes' : message),
  );
  visit(document, {
    Scalar(_, { value, range, source = '', tag }) {
      const offset = range?.[0] ?? 0;
      if (tag === '!') mistakes.push(at(offset, 'a value that starts with `!` must be in quotes'));
      if (
        typeof value === 'number' &&
        (Math.abs(value) > Number.MAX_SAFE_INTEGER || /^[-+]?0\d/.test(source))
      ) {
        mistakes.push(at(offset, `${source} would be read as ${value}; put it in quotes to keep it as text`));
      }
    },
  });
  // Text pasted from a web page or a chat fails with messages about implicit keys, which name neither cause.
  const pasted = mistakes.length > 0 && /^```|(?<=^[ -]{0,80}(?:\w{1,80}:)?)\u00a0/m.exec(source);
  if (pasted) {
    const cause = pasted[0] === '```' ? 'a Markdown fence; remove it' : 'a no-break space; type a plain one';
    mistakes.unshift(at(pasted.index, `this is ${cause}`));
  }
  if (mistakes.length > 0) throw new ManifestError(mistakes);

  const tooLarge = `${file}: its aliases expand past the limit of 5 MiB or ${MAX_YAML_ALIASES} uses`;
  let data: unknown;
  try {
    data = document.toJS({ maxAliasCount: MAX_YAML_ALIASES });
  } catch (error) {
    const { message } = error as Error;
    throw new ManifestError([message.includes('Excessive alias') ? tooLarge : `${file}: ${message}`]);
  }
  if (expandedSize(data) > 2 * MAX_MANIFEST_BYTES) throw new ManifestError([tooLarge]);
  return { data, locate: ({ path, message }) => at(offsetOf(document, path), message) };
}

/** `data` as `schema` reads it. Throws a `ManifestError` that places each mistake with `locate`. */
export function parseWith<T>(schema: z.ZodType<T>, { data, locate }: YamlFile): T {
  const parsed = schema.safeParse(data);
  if (parsed.success) return parsed.data;
  throw new ManifestError(problemsOf(schema, data, parsed.error.issues).map(locate));
}
