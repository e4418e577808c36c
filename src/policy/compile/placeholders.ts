import { flawOf } from '../cel/flaws.js';
import type { Expression } from '../cel/expression.js';
import { isTypeName } from '../cel/tree.js';
import type { Fields, Placeholder } from '../actions/fields.js';
import { isObject, own, type Json, type JsonObject } from '../values/json.js';
import { HEADER_NAME, type FieldsSpec } from '../manifest/http.js';
import type { Path } from '../manifest/problems.js';
import { hint } from '../values/suggest.js';
import {
  parseHeaderTemplate,
  parseUrlTemplate,
  strayPlaceholders,
  type Template,
} from '../actions/template.js';
import { checkedExpression, RESERVED_NAMES, type Findings, type Vocabulary } from './names.js';

/** Where the expressions of a request are compiled. */
export interface RequestSite {
  findings: Findings;
  /** `hides` are names that an argument cannot have bare. */
  vocabulary: Vocabulary & { hides?: string[] };
  inputSchema?: JsonObject;
}

const INDEXED = /\bargs\s*\[(?:\s*(['"])([^'"\\]*)\1\s*\])?/g;
const CALL_OR_PATH = /\{\s*[A-Za-z_]\w*[.(][^{}]*\}/g;
/** The client sets these itself, or refuses a request that has them. */
const TRANSPORT_HEADERS = ['content-length', 'transfer-encoding', 'keep-alive', 'upgrade', 'expect'];

function isArgument(name: string, { names, args, hides = [] }: RequestSite['vocabulary']): boolean {
  if (RESERVED_NAMES.has(name) || ['secrets', 'call', ...hides].includes(name)) return false;
  return args ? args.names.includes(name) : !names.includes(name);
}

/** The paths within the arguments that an expression reads. An empty path stands for all of them. */
export function argumentsRead({ names, paths, source }: Expression, vocabulary: Vocabulary): string[][] {
  const all = [...names, ...paths];
  const indexed = [...source.matchAll(INDEXED)].map(([, , name]) => (name === undefined ? [] : [name]));
  const selected = all
    .filter((path) => !all.some((longer) => longer.startsWith(`${path}.`)))
    .map((path) => path.split('.'))
    .flatMap(([root = '', ...rest]) => {
      if (root === 'args') return rest.length === 0 && indexed.length > 0 ? [] : [rest];
      return isArgument(root, vocabulary) ? [[root, ...rest]] : [];
    });
  return [...selected, ...indexed];
}

/** A field that the schema rules out would be left out of every request, in silence. */
function unknownField(path: string[], inputSchema: Json | undefined): string | undefined {
  let schema = inputSchema;
  for (const [index, key] of path.entries()) {
    if (!isObject(schema) || !isObject(schema.properties)) return undefined;
    const { properties, additionalProperties, patternProperties } = schema;
    schema = own(properties, key);
    if (schema === undefined && additionalProperties === false && !patternProperties)
      return `\`args.${path.slice(0, index + 1).join('.')}\` does not exist${hint(key, Object.keys(properties))}`;
  }
  return undefined;
}

function doubtsAbout(
  expression: Expression,
  { vocabulary, inputSchema }: RequestSite,
): (string | undefined)[] {
  const { source, paths, functions } = expression;
  const quoted = /(['"])[^'"{]*(\{(?:args|secrets|principal)\.[\w.]+\})[^'"]*\1/.exec(source)?.[2];
  const ofCall = [...paths].find((path) => /^call\.(?!(id|key)$)/.test(path));
  return [
    ...argumentsRead(expression, vocabulary).map((path) => unknownField(path, inputSchema)),
    quoted && `\`${quoted}\` is inside quotes, so it is sent as it is written; join text with \`+\``,
    ofCall && `\`${ofCall}\` does not exist; \`call\` has \`id\` and \`key\``,
    source.trim() === 'now' ? '`now` has no JSON form; write `string(now)`' : undefined,
    functions.has('trusted') ? '`trusted()` is always false in a request; use it in a rule' : undefined,
    functions.has('vouched') ? '`vouched()` is always false in a request; use it in a rule' : undefined,
    flawOf(source),
  ];
}

/** Throws what is certainly wrong, and warns of what a released manifest may hold but cannot work. */
function compilePlaceholder(source: string, path: Path, site: RequestSite): Placeholder {
  const { findings, vocabulary } = site;
  const expression = checkedExpression(source, vocabulary);
  for (const doubt of doubtsAbout(expression, site)) if (doubt) findings.warning(path, doubt);
  const reads = argumentsRead(expression, vocabulary);
  const isType = (name: string): boolean => isTypeName(name) && expression.functions.has('type');
  const only =
    reads.length > 0 &&
    [...expression.names].every((name) => name === 'args' || isType(name) || isArgument(name, vocabulary));
  // Its source is quoted to models and stored, and a variable may hold a secret.
  return {
    ...expression,
    source: findings.unexpanded.get(source) ?? source,
    onlyReads: only ? reads : undefined,
  };
}

export function compileFields(spec: FieldsSpec, path: Path, site: RequestSite): Fields {
  if (Array.isArray(spec))
    return { list: spec.map((item, index) => compileFields(item, [...path, index], site)) };
  if (spec !== null && typeof spec === 'object')
    return {
      map: Object.entries(spec).map(([key, item]) => [key, compileFields(item, [...path, key], site)]),
    };
  const source = spec ?? 'null';
  try {
    return compilePlaceholder(source, path, site);
  } catch (error) {
    const tip = /^\{[\w.]+\}$/.test(source)
      ? '; this is CEL, so leave the braces out'
      : /^(?!(args|secrets)\.)[\w /:@.-]+$/.test(site.findings.unexpanded.get(source) ?? source)
        ? `; to send it as text, write "'${source}'"`
        : '';
    site.findings.problem(path, (error as Error).message + tip);
    return { map: [] };
  }
}

export function compileUrl(text: string, path: Path, site: RequestSite): Template {
  const compile = (source: string): Placeholder => compilePlaceholder(source, path, site);
  const url = site.findings.attempt(path, () => parseUrlTemplate(text, compile), []);
  if (url.some((part) => typeof part === 'string' && part.includes('#')))
    site.findings.warning(path, 'what follows `#` in a URL is never sent; write a literal one as %23');
  if (url.some((part, index) => typeof part === 'string' && part.endsWith('$') && index < url.length - 1))
    site.findings.warning(path, 'the `$` before a placeholder is sent too; remove it, or write it as %24');
  return url;
}

export function warnOfStrays(template: Template, path: Path, findings: Findings): void {
  for (const stray of strayPlaceholders(template)) {
    const tip = /base64/.test(stray)
      ? 'for basic authentication, give an API `auth: { basic }`'
      : 'write `{args.name}`';
    findings.warning(path, `\`${stray}\` is sent with its braces; ${tip}`);
  }
}

/** By lower-case name. */
export function compileHeaders(
  headers: Record<string, string>,
  base: Path,
  site: RequestSite,
): [string, Template][] {
  const { findings, vocabulary } = site;
  return Object.entries(headers).map(([name, text]) => {
    const path = [...base, name];
    const compile = (source: string): Placeholder => compilePlaceholder(source, path, site);
    const template = findings.attempt(path, () => parseHeaderTemplate(text, compile), []);
    warnOfStrays(template, path, findings);
    const unread = template.flatMap((part) =>
      typeof part === 'string' ? (part.match(CALL_OR_PATH) ?? []) : [],
    );
    for (const braces of unread.filter((one) => !strayPlaceholders(template).includes(one)))
      findings.warning(path, `\`${braces}\` is sent with its braces, because it cannot be evaluated here`);
    for (const [, bare = ''] of text.matchAll(/\{(\w+)\}/g)) {
      if (vocabulary.args && isArgument(bare, vocabulary))
        findings.warning(path, `\`{${bare}}\` is sent with its braces; write \`{args.${bare}}\``);
    }
    if (!HEADER_NAME.test(name))
      findings.warning(path, `\`${name}\` is not the name of a header, so no request can be sent`);
    if (TRANSPORT_HEADERS.includes(name.toLowerCase()))
      findings.warning(path, `Toolgate frames the request itself; remove \`${name}\``);
    return [name.toLowerCase(), template];
  });
}
