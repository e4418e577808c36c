import { isUtf8 } from 'node:buffer';
import { isObject, type Json, type JsonObject } from '../values/json.js';

/** The encoded part of an MCP content block: an image, a sound or an embedded file. */
function mediaIn(block: Json): Json | undefined {
  if (!isObject(block)) return undefined;
  if (block.type === 'image' || block.type === 'audio') return block.data;
  return block.type === 'resource' && isObject(block.resource) ? block.resource.blob : undefined;
}

/** A client may decode a text file for its model, so encoded text is read as text. */
function describe(encoded: string): string | undefined {
  if (/[^A-Za-z0-9+/=\r\n]/.test(encoded)) return undefined;
  const bytes = Buffer.from(encoded, 'base64');
  return isUtf8(bytes) ? bytes.toString() : `[${bytes.length} bytes of binary data]`;
}

function replaced(value: Json, descriptions: Map<string, string | undefined>): Json {
  if (Array.isArray(value)) return value.map((item) => replaced(item, descriptions));
  if (!isObject(value)) return value;
  const entries = Object.entries(value).map(([key, item]): [string, Json] => {
    const isMedia = (key === 'data' || key === 'blob') && typeof item === 'string';
    return [key, isMedia ? (descriptions.get(item) ?? item) : replaced(item, descriptions)];
  });
  return Object.fromEntries(entries);
}

export function isToolResult(value: Json | undefined): value is JsonObject & { content: Json[] } {
  return isObject(value) && Array.isArray(value.content);
}

/**
 * A result as something to read: the base64 of an MCP result's media gives way to a few words. Structured content
 * loses only copies of those same media, so text cannot hide from the scan by calling itself an image there.
 */
export function withoutMedia(value: Json): Json {
  if (!isToolResult(value)) return value;
  const media = value.content.map(mediaIn).filter((data) => typeof data === 'string');
  return media.length === 0 ? value : replaced(value, new Map(media.map((data) => [data, describe(data)])));
}
