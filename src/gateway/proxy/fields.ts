import type { UserMessage } from '../../operations/proxy/screen-messages.js';
import { ToolgateError } from '../../api/error.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { excerpt } from '../../policy/values/suggest.js';
import { malformed, unsupported } from './errors.js';
import { MAX_ITEMS } from './limits.js';
import { stringIn } from './wire-json.js';

export const STORED =
  'the provider would use history or tools that Toolgate cannot see. Send the whole conversation each turn';

/** Providers keep adding kinds of block. One that is unknown passes, unless its name says that it is about tools. */
export const ABOUT_TOOLS = /tool|mcp|function|(^|_)call($|_)/;

export function objectsAt(value: Json | undefined, where: string): JsonObject[] {
  if (value === undefined || value === null) return [];
  if (!Array.isArray(value) || !value.every(isObject)) throw malformed(where, 'a list of objects');
  return value;
}

export function stringAt(value: Json | undefined, where: string): string {
  if (typeof value !== 'string') throw malformed(where, 'a string');
  return value;
}

export function checkCount(items: unknown[], what: string): void {
  if (items.length > MAX_ITEMS)
    throw new ToolgateError(413, 'too_large', `The request is over the limit of ${MAX_ITEMS} ${what}.`);
}

/** `reasons` says, for each field, why it cannot be served. A field that is null, false or empty is not in use. */
export function refuseFields(body: JsonObject, reasons: Record<string, string>): void {
  for (const [field, why] of Object.entries(reasons)) {
    const value = body[field];
    if (value && !(Array.isArray(value) && value.length === 0)) throw unsupported(`\`${field}\``, why);
  }
}

export function unsupportedType(type: Json | undefined, where: string): ToolgateError {
  const named = excerpt(stringIn(type));
  return unsupported(
    `\`${where}\`, of type \`${named}\``,
    'it could hold a call or a result, and Toolgate does not know how to read it',
  );
}

/** A message's content as a list of parts, none of which is about tools unless its type is `expected`. */
export function partsAt(content: Json | undefined, where: string, expected?: RegExp): JsonObject[] {
  const parts = typeof content === 'string' ? [] : objectsAt(content, where);
  const odd = parts.find(({ type }) => !expected?.test(stringIn(type)) && ABOUT_TOOLS.test(stringIn(type)));
  if (odd) throw unsupportedType(odd.type, `${where}[${parts.indexOf(odd)}]`);
  return parts;
}

export const isText = (part: Json): part is JsonObject & { text: string } =>
  isObject(part) && typeof part.text === 'string' && stringIn(part.type ?? 'text').endsWith('text');

/** The words in a user's message, as one text, so that nothing hides between two parts. Attachments are not words. */
export function userMessageIn(message: JsonObject): UserMessage[] {
  const { content } = message;
  const texts = Array.isArray(content) ? content.filter(isText) : [];
  const parts = typeof content === 'string' ? [content] : texts.map((part) => part.text);
  const text = parts.join('\n');
  const replace = (changed: string[]): void => {
    if (typeof content === 'string') message.content = changed.join('');
    texts.forEach((part, index) => (part.text = changed[index] ?? ''));
  };
  return text === '' ? [] : [{ text, parts, latest: true, replace }];
}

/** A reply follows these messages, so none of them is the latest. */
export function markAnswered(messages: UserMessage[]): void {
  for (let index = messages.length - 1, message; (message = messages[index])?.latest; index--)
    message.latest = false;
}
