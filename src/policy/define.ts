import type { z } from 'zod';
import type { Json, JsonObject } from './values/json.js';
import type { SideEffect, toolSchema } from './manifest/tool.js';

export type Principal = JsonObject & { id: string };

export interface ToolContext {
  callId: string;
  /** The same on every attempt of one call. Pass it on to any API that takes an idempotency key. */
  idempotencyKey: string;
  sessionId: string;
  principal: Principal;
  agent: string | null;
  /** The secrets that the tool names. */
  secrets: Record<string, string>;
  /** Aborts at the tool's deadline. */
  signal: AbortSignal;
}

export interface UndoContext<Result = unknown> extends ToolContext {
  /** What the call returned. */
  result: Result;
  /** Those that `undoOptions.reads` names, as they were just before the effect. */
  facts: JsonObject;
  /** As it was just before the effect, if `undoOptions.reads` names it. Else null. */
  preview: Json;
}

export interface UndoOptions {
  /** Facts, and `preview`, to fetch just before the effect and keep for the undo. */
  reads?: string[];
  /** Whether the undo may be sent again when its outcome is unknown. Default false. */
  idempotent?: boolean;
  /** CEL over facts: what must be as the call left it, for the undo to go ahead. Default: all that `reads` names. */
  unchanged?: string;
  /** Whether the undo goes ahead whatever has changed since. Default false. */
  overwrite?: boolean;
}

export type Reconciliation<Result = unknown> =
  | { outcome: 'succeeded'; result?: Result }
  /** Answer this only when the effect has not happened and no longer can. */
  | { outcome: 'failed' }
  | { outcome: 'unknown' };

type Eventually<T> = T | Promise<T>;
type Declared =
  'side_effect' | 'arguments' | 'input_schema' | 'output_schema' | 'run' | 'preview' | 'undo' | 'reconcile';

/** Takes every policy key of a manifest entry too, such as `authorization` and `approval`. */
export interface ToolOptions<Name extends string, Args, Result> extends Omit<
  z.input<typeof toolSchema>,
  Declared
> {
  name: Name;
  side_effect: SideEffect;
  arguments: z.ZodType<Args>;
  result?: z.ZodType<Result>;
  run(args: Args, context: ToolContext): Eventually<Result>;
  preview?(args: Args, context: ToolContext): Eventually<unknown>;
  undo?(args: Args, context: UndoContext<Result>): Eventually<unknown>;
  undoOptions?: UndoOptions;
  reconcile?(args: Args, context: ToolContext): Eventually<Reconciliation<Result>>;
}

export interface ToolDefinition<
  Name extends string = string,
  Args = unknown,
  Result = unknown,
> extends ToolOptions<Name, Args, Result> {
  kind: 'toolgate.tool';
}

/**
 * Declares a tool in code. Export it from the manifest's `module`.
 *
 * @example
 * export const closeTicket = defineTool({
 *   name: 'close_ticket',
 *   side_effect: 'write',
 *   arguments: z.object({ id: z.int() }),
 *   run: ({ id }) => tickets.close(id),
 *   undo: ({ id }) => tickets.reopen(id),
 * });
 */
export function defineTool<const Name extends string, Args, Result>(
  options: ToolOptions<Name, Args, Result>,
): ToolDefinition<Name, Args, Result> {
  return { ...options, kind: 'toolgate.tool' };
}

export interface FactOptions<Args, Value> {
  name: string;
  /** The arguments that the lookup reads; a call's other arguments are ignored. */
  arguments?: z.ZodType<Args>;
  result?: z.ZodType<Value>;
  /** Default `5s`. */
  timeout?: string;
  secrets?: string[];
  /** Return null or undefined for "not found". A throw denies the call. */
  lookup(args: Args, context: ToolContext): Eventually<Value | null | undefined>;
}

export interface FactDefinition<Args = unknown, Value = unknown> extends FactOptions<Args, Value> {
  kind: 'toolgate.fact';
}

/**
 * Declares a fact that rules can name. Export it from the manifest's `module`.
 *
 * @example
 * export const ticket = defineFact({ name: 'ticket', arguments: z.object({ id: z.int() }), lookup: ({ id }) => tickets.find(id) });
 */
export function defineFact<Args = JsonObject, Value = Json>(
  options: FactOptions<Args, Value>,
): FactDefinition<Args, Value> {
  return { ...options, kind: 'toolgate.fact' };
}

export interface SecretOptions {
  name: string;
  /** Makes a key for one session. It is reused until `expiresAt` or the end of the session. */
  mint(session: {
    id: string;
    principal: Principal;
    agent: string | null;
    expiresAt: Date;
  }): Eventually<{ value: string; expiresAt?: Date }>;
  /** Called when the session or the key has ended. It is tried again after a failure, so it must be safe to repeat. */
  revoke?(value: string): Eventually<unknown>;
}

export interface SecretDefinition extends SecretOptions {
  kind: 'toolgate.secret';
}

/**
 * Declares a short-lived credential that tools can name under `secrets`. Export it from the manifest's `module`.
 *
 * @example
 * export const crm = defineSecret({ name: 'crm', mint: ({ principal }) => vault.issue(principal.id), revoke: vault.revoke });
 */
export function defineSecret(options: SecretOptions): SecretDefinition {
  return { ...options, kind: 'toolgate.secret' };
}

/**
 * Throw this from a tool to say that it failed and changed nothing; the model is shown the message.
 * Any other error from a tool with a side effect leaves the call `in_doubt`.
 */
export class ToolError extends Error {
  override name = 'ToolError';
}

export type Definition = ToolDefinition | FactDefinition | SecretDefinition;

/** The definitions among a module's exports, alone or in exported lists. */
export function definitionsIn(exports: object): Definition[] {
  const isDefinition = (value: unknown): value is Definition =>
    typeof value === 'object' &&
    value !== null &&
    'kind' in value &&
    /^toolgate\.(tool|fact|secret)$/.test(String(value.kind));
  return [...new Set<unknown>(Object.values(exports).flat())].filter(isDefinition);
}
