import type { Expression } from '../cel/expression.js';

export interface McpAction {
  kind: 'mcp';
  server: string;
  upstreamName: string;
  /** Without these, the call's own arguments are passed. */
  args?: [string, Expression][];
  failedWhen?: Expression;
  unknownWhen?: Expression;
  /** Set for a fact whose tool has changed upstream and waits for review. */
  held?: boolean;
}

/** The names under which `failed_when` and `unknown_when` read the answer. */
export const ANSWER_NAMES = ['result', 'text', 'body'];
