import type { Json, JsonObject } from '../../policy/values/json.js';

/** What a person entered for one field: JSON text, or undefined to leave the field out. */
export interface Draft {
  path: string[];
  json: string | undefined;
}

/**
 * The arguments as JSON text, with each draft in its place and every other value as it was. A draft stays text,
 * so that the gateway can refuse a number which JavaScript would silently round.
 */
export function withDrafts(value: Json | undefined, drafts: Draft[]): string | undefined {
  const whole = drafts.find(({ path }) => path.length === 0);
  if (whole) return whole.json;
  if (drafts.length === 0) return JSON.stringify(value);
  const members = new Map(Object.entries((value ?? {}) as JsonObject));
  const keys = new Set([...members.keys(), ...drafts.map(({ path }) => path[0] as string)]);
  const written = [...keys].flatMap((key) => {
    const inside = drafts
      .filter(({ path }) => path[0] === key)
      .map(({ path, json }) => ({ path: path.slice(1), json }));
    const json = withDrafts(members.get(key), inside);
    return json === undefined ? [] : [`${JSON.stringify(key)}:${json}`];
  });
  return `{${written.join(',')}}`;
}
