import type { Draw, Levels } from './allowances.js';
import type { CallError } from '../call/call.js';
import type { Labels } from '../context/scope.js';
import type { Sets, Vouched } from '../context/vouches.js';
import type { Caller } from './grants.js';
import type { Json, JsonObject } from '../values/json.js';

/** All that was looked up for a verdict. It is stored with the call, so that the call can be judged again. */
export interface Basis {
  /** In milliseconds. */
  now: number;
  labels: Labels;
  /** Set when a kill switch or the loop breaker stops the call: what to tell the model. */
  disabled?: string;
  /** How many other calls of the session's family wait for approval. */
  pending?: number;
  facts?: JsonObject;
  /** Values that `trusted()` was asked about. */
  trusted?: Record<string, boolean>;
  vouched?: Vouched;
  realPaths?: Record<string, string | null>;
  levels?: Levels;
  preview?: Json;
}

export interface Question extends Basis {
  caller: Caller;
  tool: string;
  /** As the model sent them: an object, or JSON text. */
  args: unknown;
  /** The agent's own doubt. It can only add an approval. */
  uncertain?: boolean;
  /** `client` when the caller runs the tool itself, behind the LLM proxy; `handoff` for a delegation. */
  mode?: 'execute' | 'client' | 'handoff';
  /** The schema that such a caller gave its model, for a tool that the manifest does not declare. */
  schema?: JsonObject;
}

/** One rule that was evaluated. */
export interface Step {
  rule: string;
  outcome: 'pass' | 'deny' | 'ask' | 'skip' | 'error';
  expression?: string;
  problem?: string;
  /** A shadow rule's outcome is what it would have done. */
  shadow?: true;
}

export interface Reason {
  rule: string;
  message: string;
}

export interface Permit {
  verdict: 'allow' | 'require_approval';
  args: JsonObject;
  /** Why a person is asked; empty when the verdict is `allow`. */
  reasons: Reason[];
  /** The rules that ask only under an ancestor's name, or under fewer labels. */
  alsoAsking?: string[];
  draws: Draw[];
  trace: Step[];
}

export interface Denial {
  verdict: 'deny';
  rule: string;
  error: CallError;
  /** Absent when they could not be read. */
  args?: JsonObject;
  trace: Step[];
}

export type Decision = Permit | Denial;

/** `decide()` looks nothing up. It answers with what it lacks, and is asked again. */
export type Need = { verdict: 'incomplete'; args: JsonObject } & (
  | { need: 'facts' | 'trusted' | 'realPaths'; names: string[] }
  | { need: 'vouched'; asked: Sets }
  | { need: 'levels'; draws: Draw[] }
  | { need: 'preview' }
);
