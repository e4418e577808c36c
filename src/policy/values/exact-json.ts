import Big from 'big.js';
import { createScanner } from 'jsonc-parser';
import type { Json } from './json.js';
import { isExact } from './plain-json.js';
import { excerpt } from './suggest.js';

export type Parsed = { ok: true; value: Json } | { ok: false; problem: string };

const NOT_JSON = 'it is not complete, valid JSON';

/** The number that `text` spells, unless JavaScript would hold a different one. */
export function exactNumber(text: string): number | undefined {
  if (text.length > 400 || !/^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d{1,4})?$/.test(text)) return undefined;
  const value = Number(text);
  if (text.length <= 15 && !/e/i.test(text)) return value;
  return isExact(value) && new Big(text).eq(value) ? value : undefined;
}

interface Token {
  first: string;
  start: number;
  end: number;
}

function* tokensOf(text: string): Generator<Token> {
  const scanner = createScanner(text, true);
  for (scanner.scan(); scanner.getTokenOffset() < text.length; scanner.scan()) {
    const start = scanner.getTokenOffset();
    yield { first: text.charAt(start), start, end: scanner.getPosition() };
  }
}

/**
 * `JSON.parse`, except that nothing changes silently. In `input`, a number that a double cannot hold or a
 * repeated key is refused. In `output`, which is too late to refuse, such a number is kept as its digits in a string.
 */
export function parseExact(text: string, maxDepth: number, as: 'input' | 'output' = 'input'): Parsed {
  const open: Set<string>[] = [];
  let [quoted, copied, previous] = ['', 0, ''];
  try {
    for (const { first, start, end } of tokensOf(text)) {
      if (first === '{' || first === '[') {
        if (open.push(new Set()) > maxDepth) return refuse(`it is nested more than ${maxDepth} levels deep`);
      } else if (first === '}' || first === ']') open.pop();
      else if (first === '"') previous = text.slice(start, end);
      else if (first === ':' && as === 'input') {
        const key = JSON.parse(previous) as string;
        if (open.at(-1)?.has(key)) return refuse(`the key \`${excerpt(key)}\` is given twice`);
        open.at(-1)?.add(key);
      } else if (/[-\d]/.test(first)) {
        const digits = text.slice(start, end);
        if (exactNumber(digits) !== undefined || Number.isNaN(Number(digits))) continue;
        if (as === 'input')
          return refuse(`the number ${excerpt(digits)} cannot be held exactly; send it as a string`);
        quoted += `${text.slice(copied, start)}"${digits}"`;
        copied = end;
      }
    }
    return { ok: true, value: JSON.parse(quoted + text.slice(copied)) as Json };
  } catch {
    return refuse(NOT_JSON);
  }
}

/** Where the value of a top-level key lies in the text of a JSON object, if it is an object or a list. */
function spanOf(text: string, key: string): { start: number; end: number } | undefined {
  let [depth, previous, start] = [0, '', -1];
  for (const token of tokensOf(text)) {
    if (token.first === '{' || token.first === '[') {
      if (++depth === 2 && previous === JSON.stringify(key)) start = token.start;
    } else if (token.first === '}' || token.first === ']') {
      if (--depth === 1 && start >= 0) return { start, end: token.end };
    } else if (token.first !== ':' && depth === 1) previous = text.slice(token.start, token.end);
  }
  return undefined;
}

/**
 * `parseExact` for a request that carries a call. What is wrong inside `args` is the model's mistake, not the
 * client's, so they are then passed on as text, to become a denial that the model can read.
 */
export function parseRequest(text: string, maxDepth: number): Parsed {
  const parsed = parseExact(text, maxDepth);
  const span = parsed.ok || parsed.problem === NOT_JSON ? undefined : spanOf(text, 'args');
  if (!span) return parsed;
  return parseExact(
    text.slice(0, span.start) + JSON.stringify(text.slice(span.start, span.end)) + text.slice(span.end),
    maxDepth,
  );
}

function refuse(problem: string): Parsed {
  return { ok: false, problem };
}
