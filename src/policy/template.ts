import { valueOf, type Expression, type Scope } from './cel/expression.js';

/** Literal text and `{expr}` placeholders, in order. */
export type Template = (string | Expression)[];
type Compile = (source: string) => Expression;

function split(text: string, placeholder: RegExp, compile: Compile): Template {
  return text
    .split(placeholder)
    .map((part, index) => (index % 2 === 1 ? compile(part) : part))
    .filter((part) => part !== '');
}

/** For headers, argv and environments, where braces are common: only those that open with a known name count. */
export function parseTextTemplate(text: string, compile: Compile): Template {
  return split(
    text,
    /\{((?:(?:args|secrets|principal|result|call)[.[][^{}]*)|requester|agent|args|result)\}/,
    compile,
  );
}

/** Throws unless the scheme and host are fixed text, or the whole URL is one placeholder. */
export function parseUrlTemplate(text: string, compile: Compile): Template {
  const template = split(text, /\{([^{}]*)\}/, compile);
  if (isWholeUrl(template)) return template;
  if (template.some((part) => typeof part === 'string' && /[{}]/.test(part))) {
    throw new Error('the URL has a brace with no partner; write a literal one as %7B or %7D');
  }
  const [start] = template;
  if (typeof start !== 'string' || !/^https?:\/\/[^/\\?#\s]/i.test(start) || !URL.canParse(start)) {
    throw new Error('the URL must start with http:// or https:// and a fixed host');
  }
  if (template.length > 1 && !/^https?:\/\/[^/?]+[/?]/i.test(start)) {
    throw new Error('a placeholder cannot be part of the host; put a `/` before it');
  }
  return template;
}

export function isWholeUrl(template: Template): boolean {
  return template.length === 1 && typeof template[0] !== 'string';
}

export function fillText(template: Template, scope: Scope): string {
  const fill = (expression: Expression): string => {
    const value = valueOf(expression, scope);
    if (value === null) throw new Error(`\`${expression.source}\` is null`);
    return typeof value === 'string' ? value : JSON.stringify(value);
  };
  return template.map((part) => (typeof part === 'string' ? part : fill(part))).join('');
}

/** Throws rather than produce a URL whose path has another shape than the template's. */
export function fillUrl(template: Template, scope: Scope): URL {
  if (isWholeUrl(template)) return new URL(fillText(template, scope));
  // Zero bytes mark where values went: encodeURIComponent never leaves one, and a manifest cannot hold one.
  const marked = template
    .map((part) => (typeof part === 'string' ? part : `\0${encodeURIComponent(fillText([part], scope))}`))
    .join('');
  const [path = ''] = marked.split(/[?#]/, 1);
  for (const segment of path.split(/[/\\]/)) {
    if (segment.includes('\0') && /^(\.|%2e){0,2}$/i.test(segment.replaceAll('\0', '').trim())) {
      throw new Error('a value for the path of the URL is empty, `.` or `..`');
    }
  }
  return new URL(marked.replaceAll('\0', ''));
}
