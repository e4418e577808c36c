import type { Action } from '../policy.js';
import { isObject, type Json } from '../values/json.js';

/** What a back end says of itself. Whoever uses an action asks these, and never which kind it is. */
export interface Traits {
  /** For people: "undone by …". */
  called: string;
  /** `rows` come in any order and may be cut short. `content` is an MCP result, whose data is its structured part. */
  answer?: 'rows' | 'content';
  /** It keeps a record of its own, so it can settle a lost answer for certain. */
  settles?: true;
  /** It cannot read the worker's environment or files. */
  remote?: true;
}

const TRAITS: Record<Action['kind'], Traits> = {
  http: { called: 'an HTTP request', remote: true },
  sql: { called: 'a SQL statement', answer: 'rows', settles: true, remote: true },
  mcp: { called: 'the tool', answer: 'content' },
  command: { called: 'a command' },
  function: { called: 'a function' },
  lookup: { called: 'a function' },
  handoff: { called: 'a handoff' },
};

export function traitsOf(action: Action | undefined): Partial<Traits> {
  return action ? TRAITS[action.kind] : {};
}

/** The rows of an answer that has them, and whether those are all. */
export function rowsIn(
  action: Action | undefined,
  value?: Json,
): { rows: Json[]; partial: boolean } | undefined {
  return traitsOf(action).answer === 'rows' && isObject(value) && Array.isArray(value.rows)
    ? { rows: value.rows, partial: Boolean(value.truncated) }
    : undefined;
}

/** Whether an action is known to remove no record. */
export function onlyUpdates(action: Action | undefined): boolean {
  if (action?.kind === 'http') return action.method === 'PATCH';
  return action?.kind === 'sql' && /\bupdate\b/i.test(action.query) && !/\bdelete\b/i.test(action.query);
}
