import type { ArgumentGuards } from './arguments/guards.js';
import type { Validator } from './arguments/json-schema.js';
import type { ArgumentReader } from './arguments/read.js';
import type { Expression } from './cel/expression.js';
import type { FactDefinition, SecretDefinition, ToolDefinition } from './define.js';
import type { HttpAction } from './actions/http.js';
import type { Identity } from './identity.js';
import type { JsonObject } from './values/json.js';
import type { Database } from './manifest/actions.js';
import type { Sandbox } from './manifest/sandbox.js';
import type { Ceiling, Manifest } from './manifest/schema.js';
import type { CallAction, ResultAction, SideEffect } from './manifest/tool.js';
import type { McpAction } from './actions/mcp.js';
import type { Rate } from './values/quantities.js';
import type { Targets } from './call/binding.js';
import type { Template } from './actions/template.js';

export type Purpose = 'run' | 'preview' | 'undo' | 'reconcile';

/** One way to reach the outside world, compiled from `run`, `preview`, `undo`, `reconcile` or a fact. */
export type Action =
  | HttpAction
  | {
      kind: 'sql';
      query: string;
      params: Expression[];
      database?: Database;
      maxRows: number;
      mode: 'read' | 'preview' | 'write';
    }
  | {
      kind: 'command';
      argv: Template[];
      env: [string, Template][];
      stdin?: Template;
      output: 'text' | 'json';
      sandbox: Sandbox;
    }
  | McpAction
  | { kind: 'function'; definition: ToolDefinition; purpose: Purpose; sandbox?: Sandbox }
  | { kind: 'lookup'; definition: FactDefinition }
  /** The built-in tool that stands for handing work to another agent. Its effect is in the ledger alone. */
  | { kind: 'handoff' };

export interface Rule {
  id: string;
  /** Absent in a policy rule that always matches. */
  test?: Expression;
  message?: string;
  /** A shadow rule is evaluated and recorded, and changes nothing. */
  shadow: boolean;
}

export interface PolicyRule<T> extends Rule {
  agents?: string[];
  action: T;
}

export interface Approvers {
  /** Empty means any approver. */
  groups: string[];
  quorum: number;
  timeoutMs: number;
  escalate?: { afterMs: number; to: string[] };
  /** Set when the principal confirms: alone, or as well as the approvers. */
  by?: 'principal' | 'both';
  remember?: { same: string[]; forMs: number; max: number };
}

export interface Fact {
  name: string;
  action: Action;
  /** Facts that its lookup reads. */
  needs: string[];
  /** Arguments that its lookup reads. */
  args: string[];
  /** Set when it is looked up by a call's result, which only an undo's `unchanged` can do. */
  readsResult?: boolean;
  many: boolean;
  timeoutMs: number;
  secrets: string[];
}

export interface Watch {
  /** The facts to look at, and `preview`. */
  names: string[];
  /** Those that can be looked up only with the call's result. */
  afterOnly: string[];
  /** The parts of the undo's request that read them. A function has none, and may write all that it is given. */
  request?: Expression[];
  unchanged?: Expression;
}

export interface Tool extends Partial<Record<Purpose, Action>> {
  name: string;
  description: string;
  origin: 'manifest' | 'module' | 'mcp' | 'proxy' | 'builtin';
  /** The manifest entry as written, with `${NAME}` unexpanded. Empty for a tool that was only discovered. */
  written: JsonObject;
  /** Changes whenever the definition does. Part of every digest. */
  fingerprint: string;
  targets: Targets;
  /** Why it cannot be called at present, such as an upstream change that is held for review. */
  unavailable?: string;
  /** What is wrong with its definition, for operators. It may quote the upstream, so no model sees it. */
  problems?: string[];
  sideEffect: SideEffect;
  riskTier: number;
  inputSchema: JsonObject;
  outputSchema?: JsonObject;
  readArguments: ArgumentReader;
  checkResult?: Validator;
  /** Declared arguments that a rule can name bare, each null, to stand in when the call leaves one out. */
  absent: JsonObject;
  guards?: ArgumentGuards;
  scopes: string[];
  authorization: Rule[];
  constraints: Rule[];
  /** Ends with the default, which always matches. */
  callPolicy: PolicyRule<CallAction>[];
  /** Ends with the default, which always matches. */
  resultPolicy: (PolicyRule<ResultAction[]> & { stripHidden?: boolean })[];
  /** The sets that its results add to. */
  vouches: [string, Expression][];
  /** Each one that is true, or has no test, asks for approval. */
  approvalRules: Rule[];
  approvers: Approvers;
  /** One line that says what a call would do, for the people who are asked. */
  summary?: Template;
  /** The names that its call rules and costs read, and those that its result rules read. */
  reads: { call: Set<string>; result: Set<string> };
  rates: Rate[];
  costs: { budget: string; amount: Expression; ceilings: Ceiling[] }[];
  secrets: string[];
  scan: boolean;
  idempotent: boolean;
  /** Whether its undo may be sent again. */
  undoIsIdempotent: boolean;
  /** The facts that its undo reads, and `preview` if it reads that. */
  undoReads: string[];
  /** A call for which this is false just before its effect has no undo. */
  undoWhen?: Expression;
  /** What is compared before its undo. Absent when the undo goes ahead whatever has changed. */
  undoWatch?: Watch;
  timeoutMs: number;
  /** How long one of its calls may wait out an outage. */
  outageMs: number;
  concurrency: number;
  taskQueue?: string;
  shadow: boolean;
  alternatives: string[];
  aliases: string[];
}

/** A tool seen on an upstream MCP server or in a proxied request. */
export interface DiscoveredTool {
  name: string;
  origin: 'mcp' | 'proxy';
  server?: string;
  upstreamName?: string;
  description: string;
  inputSchema: JsonObject;
  outputSchema?: JsonObject;
  fingerprint: string;
  /** Set while a changed definition waits for an operator. */
  held: boolean;
  /** Set offline, for a tool that is taken to exist and whose arguments nobody knows. */
  assumed?: boolean;
}

/** A manifest, its module and the discovered tools, compiled. It never changes; a reload makes a new one. */
export interface Policy {
  version: string;
  manifest: Manifest;
  written: JsonObject;
  /** Relative paths in the manifest start here. */
  baseDir: string;
  /** The manifest itself and Toolgate's own data, which no sandboxed tool may read. */
  privatePaths: string[];
  /** Those and the module, also by their real paths: what the guard `no_policy` refuses. */
  policyPaths: string[];
  tools: Map<string, Tool>;
  facts: Map<string, Fact>;
  /** The names of the tools that each role lists. */
  roles: Map<string, Set<string>>;
  identity?: Identity;
  minters: Map<string, SecretDefinition>;
  /** Credentials that the manifest took from the environment, to scrub from all that tools return. */
  credentials: string[];
  warnings: string[];
}

export const HANDOFF_TOOL = 'toolgate.delegate';

export function hasEffect({ sideEffect }: Pick<Tool, 'sideEffect'>): boolean {
  return sideEffect !== 'read';
}

export function isAboveDraft({ sideEffect }: Pick<Tool, 'sideEffect'>): boolean {
  return sideEffect !== 'read' && sideEffect !== 'draft';
}
