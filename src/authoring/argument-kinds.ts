import { isObject, type Json, type JsonObject } from '../policy/values/json.js';
import type { Tool } from '../policy/policy.js';

export type ArgumentKind = 'url' | 'email' | 'path' | 'command' | 'amount';

export interface Argument {
  name: string;
  schema: JsonObject;
  /** Guessed from its guard, its format or its name. */
  kind?: ArgumentKind;
}

const BY_NAME: [ArgumentKind, RegExp][] = [
  ['url', /(^|_)(urls?|uri|link|endpoint|webhook)$/],
  ['email', /(^|_)(to|cc|bcc|recipients?|emails?)$/],
  ['path', /(^|_)(paths?|file|filename|dir|directory)$/],
  ['command', /(^|_)(command|cmd)$/],
];
const AMOUNT = /(^|_)(amount|cents|price|total|quantity|qty|usd|eur)$/;

export function typeOf({ type }: JsonObject): Json | undefined {
  return Array.isArray(type) ? type.find((one) => one !== 'null') : type;
}

function kindOf(tool: Tool, name: string, schema: JsonObject): ArgumentKind | undefined {
  const leaf = isObject(schema.items) ? schema.items : schema;
  const [type, guard] = [typeOf(leaf), tool.guards?.[name]];
  const words = name.replace(/([a-z])([A-Z])/g, '$1_$2').toLowerCase();
  if (type === 'integer' || type === 'number') return AMOUNT.test(words) ? 'amount' : undefined;
  if (type !== 'string' || leaf.enum) return undefined;
  if (guard?.hosts || leaf.format === 'uri') return 'url';
  if (guard?.emails || leaf.format === 'email') return 'email';
  if (guard?.inside) return 'path';
  return leaf.format ? undefined : BY_NAME.find(([, pattern]) => pattern.test(words))?.[0];
}

/** A tool's top-level arguments. */
export function argumentsOf(tool: Tool): Argument[] {
  const { properties } = tool.inputSchema;
  return Object.entries(isObject(properties) ? properties : {}).map(([name, given]) => {
    const schema = isObject(given) ? given : {};
    return { name, schema, kind: kindOf(tool, name, schema) };
  });
}
