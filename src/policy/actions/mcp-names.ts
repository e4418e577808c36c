import { hashOf } from '../values/json.js';

/** What every model provider takes as a tool's name. */
const PORTABLE = /^[\w-]{1,64}$/;
const MANIFEST_NAME = /^[\w.-]{1,128}$/;

/** The hash is of `identity`, so the result does not depend on which other tools exist. */
function hashed(readable: string, identity: unknown, length: number): string {
  return `${readable.replace(/[^\w-]/g, '_').slice(0, length - 9)}_${hashOf(identity).slice(0, 8)}`;
}

/** An upstream tool's name in the manifest: `<server>__<tool>`, unless that is no valid name or could be another server's. */
export function catalogueName(server: string, tool: string, servers: string[]): string {
  const name = `${server}__${tool}`;
  const contested = servers.some((other) => other.length > server.length && name.startsWith(`${other}__`));
  if (!contested && MANIFEST_NAME.test(name)) return name;
  const readable = tool.replace(/_+/g, '-');
  return `${server}__${hashed(readable, [server, tool], Math.max(126 - server.length, 9))}`;
}

/** From the name that a client sees to the name in the manifest. A name that is portable already stays as it is. */
export function portableNames(names: Iterable<string>): Map<string, string> {
  const all = [...names].sort();
  const table = new Map(all.filter((name) => PORTABLE.test(name)).map((name) => [name, name]));
  for (const name of all.filter((one) => !PORTABLE.test(one))) {
    // The end of a long name is kept: it says what the tool does.
    const readable = name.length > 55 ? `${name.slice(0, 16)}-${name.slice(-38)}` : name;
    let portable = hashed(readable, name, 64);
    while (table.has(portable)) portable = hashed(readable, portable, 64);
    table.set(portable, name);
  }
  return table;
}
