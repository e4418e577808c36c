import { valueOf, type Expression, type Scope } from '../cel/expression.js';
import { isLeftOut, type Placeholder } from './fields.js';
import type { Json, JsonObject } from '../values/json.js';

/** Literal text and `{expr}` placeholders, in order. */
export type Template = (string | Placeholder)[];
type Compile = (source: string) => Placeholder;

function split(text: string, placeholder: RegExp, compile: Compile): Template {
  return text
    .split(placeholder)
    .map((part, index) => (index % 2 === 1 ? compile(part) : part))
    .filter((part) => part !== '');
}

/** For headers, argv and environments, where braces are common: only those that open with a known name, or one of `more`, count. */
export function parseTextTemplate(text: string, compile: Compile, more: string[] = []): Template {
  const roots = [
    'args',
    'secrets',
    'principal',
    'result',
    'call',
    ...more.filter((name) => /^\w+$/.test(name)),
  ];
  return split(
    text,
    new RegExp(`\\{((?:${roots.join('|')})[.[][^{}]*|requester|agent|args|result)\\}`),
    compile,
  );
}

/** A header also takes any braces that hold a path or a call which makes sense here, such as `{ticket.etag}`. */
export function parseHeaderTemplate(text: string, compile: Compile): Template {
  const wider = (part: string, index: number): Template => {
    if (index % 2 === 0) return [part];
    try {
      const placeholder = compile(part.slice(1, -1));
      return [placeholder.names.size > 0 ? placeholder : part];
    } catch {
      // A released manifest may hold it as text, so it gets a warning and not an error.
      return [part];
    }
  };
  return parseTextTemplate(text, compile)
    .flatMap((part) =>
      typeof part === 'string' ? part.split(/(\{\s*[A-Za-z_]\w*[.([][^{}]*\})/).flatMap(wider) : [part],
    )
    .filter((part) => part !== '');
}

/** What looks like a placeholder in a template, and would be sent as it is written. */
export function strayPlaceholders(template: Template): string[] {
  return template.flatMap((part, index) => {
    if (typeof part === 'string')
      return (part.match(/\{[^{}]*\}/g) ?? []).filter((braces) =>
        /^\{\s*(?:[A-Za-z_][\w.]*\(.*)?(?<![\w.$])(?:args|secrets?|principal)\.[A-Za-z_]/.test(braces),
      );
    const [before, after] = [template[index - 1], template[index + 1]];
    const doubled =
      typeof before === 'string' &&
      typeof after === 'string' &&
      before.endsWith('{') &&
      after.startsWith('}');
    return doubled ? [`{{${part.source}}}`] : [];
  });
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

function textOf(value: Json, { source }: Expression): string {
  if (value === null) throw new Error(`\`${source}\` is null`);
  return typeof value === 'string' ? value : JSON.stringify(value);
}

export function fillText(template: Template, scope: Scope): string {
  return template
    .map((part) => (typeof part === 'string' ? part : textOf(valueOf(part, scope), part)))
    .join('');
}

/**
 * Throws rather than produce a URL whose path has another shape than the template's. In the query, `key={list}` repeats
 * its key. A read gives its arguments as `optional`, and `key={argument}` then goes if that one was left out.
 */
export function fillUrl(template: Template, scope: Scope, optional?: JsonObject): URL {
  if (isWholeUrl(template)) return new URL(fillText(template, scope));
  // A zero byte and an index stand for each placeholder while the URL is taken apart. A manifest cannot hold one.
  const marked = template.map((part, index) => (typeof part === 'string' ? part : `\0${index}\0`)).join('');
  const at = (index: string): Placeholder => template[Number(index)] as Placeholder;
  const fill = (text: string): string =>
    text
      .split('\0')
      .map((part, index) => (index % 2 === 0 ? part : encodeURIComponent(fillText([at(part)], scope))))
      .join('');

  const fillSegment = (segment: string): string => {
    const filled = fill(segment);
    if (segment.includes('\0') && /^(\.|%2e){0,2}$/i.test(filled.trim()))
      throw new Error('a value for the path of the URL is empty, `.` or `..`');
    return filled;
  };
  const fillPair = (pair: string): string[] => {
    const [key = '', index, ...after] = pair.split('\0');
    if (index === undefined || after.join('\0') !== '' || !/^[^=]+=$/.test(key)) return [fill(pair)];
    const placeholder = at(index);
    if (optional && isLeftOut(placeholder, { scope, args: optional })) return [];
    const value = valueOf(placeholder, scope);
    const items = Array.isArray(value) ? value : [value];
    if (items.length === 0 && !optional) throw new Error(`\`${placeholder.source}\` is an empty list`);
    return items.map((item) => key + encodeURIComponent(textOf(item, placeholder)));
  };

  const [, path = '', query] = /^([^?#]*)(?:\?([^#]*))?/.exec(marked) ?? [];
  const url = new URL(path.replace(/[^/\\]+/g, fillSegment));
  if (query) url.search = `?${query.split('&').flatMap(fillPair).join('&')}`.replace(/^\?$/, '');
  return url;
}
