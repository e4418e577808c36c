import { LRUCache } from 'lru-cache';
import type { JsonObject } from '../values/json.js';
import type { Tool } from '../policy.js';
import { argumentReader, type ArgumentReader } from './read.js';

const readers = new LRUCache<string, ArgumentReader | false>({ max: 500 });

/** Reads arguments by a schema that a client behind the LLM proxy sent. False when the schema is broken. */
export function offeredReader(schema: JsonObject): ArgumentReader | false {
  const key = JSON.stringify(schema);
  let reader = readers.get(key);
  try {
    reader ??= argumentReader(schema);
  } catch {
    reader = false;
  }
  readers.set(key, reader);
  return reader;
}

const unusable: ArgumentReader = () => ({ ok: false, problem: "the tool's schema is not valid JSON Schema" });

/** Two clients can each have a tool of one name. Where only clients describe a tool, each is held to its own schema. */
export function asOffered(tool: Tool | undefined, schema: JsonObject | undefined): Tool | undefined {
  if (!schema || tool?.origin !== 'proxy') return tool;
  return { ...tool, inputSchema: schema, readArguments: offeredReader(schema) || unusable };
}
