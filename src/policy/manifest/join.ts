import { dirname, isAbsolute, join } from 'node:path';
import { canonicalJson, isObject, own, type Json, type JsonObject } from '../values/json.js';
import { hint } from '../values/suggest.js';
import { inclusionsOf, type Included, type Inclusion } from './include.js';
import { filledPack, PACK_PREFIX, packFor, PACKS } from './packs.js';
import { ManifestError, type Path, type Problem } from './problems.js';
import { readYaml, type YamlFile } from './yaml.js';

/** Where an entry of `tools` was written. */
export interface EntryOrigin {
  /** Counted in the order of inclusion; the manifest itself is 0. */
  file: number;
  isPack: boolean;
}

export interface Joined extends YamlFile {
  data: JsonObject;
  /** One for each entry of `tools`. Absent when nothing is included. */
  origins?: EntryOrigin[];
}

interface Part extends YamlFile {
  data: JsonObject;
  isPack: boolean;
}

/** YAML's aliases share what they name, and adding to one role's list must not add to another's. */
const copyOf = (value: Json): Json => JSON.parse(JSON.stringify(value)) as Json;

/** Puts files' data together, and notes where each piece came from. */
class Joining {
  readonly data = Object.create(null) as JsonObject;
  readonly origins: EntryOrigin[] = [];
  readonly conflicts: string[] = [];
  readonly #places = new Map<string, { part: Part; path: Path }>();
  #files = 0;

  constructor(private readonly root: Part) {}

  add(part: Part): void {
    for (const [key, value] of Object.entries(part.data))
      if (key !== 'include') this.#put(this.data, [key], value, part);
    const [{ tools }, file] = [part.data, this.#files++];
    if (Array.isArray(tools)) tools.forEach(() => this.origins.push({ file, isPack: part.isPack }));
  }

  locate({ path, message }: Problem): string {
    for (let length = Math.min(path.length, 3); length > 0; length--) {
      const place = this.#places.get(JSON.stringify(path.slice(0, length)));
      if (place) return place.part.locate({ path: [...place.path, ...path.slice(length)], message });
    }
    return this.root.locate({ path, message });
  }

  #put(into: JsonObject, path: string[], value: Json, part: Part): void {
    const key = path.at(-1) ?? '';
    const present = own(into, key);
    const isTop = path.length === 1;
    if (present === undefined) {
      this.#places.set(JSON.stringify(path), { part, path });
      // Defined, not assigned: a key may be `__proto__`.
      Object.defineProperty(into, key, { value: copyOf(value), enumerable: true });
    } else if (Array.isArray(present) && Array.isArray(value) && (isTop || path[0] === 'roles')) {
      value.forEach((item, index) => {
        this.#places.set(JSON.stringify([...path, present.length]), { part, path: [...path, index] });
        present.push(item);
      });
    } else if (isTop && isObject(present) && isObject(value)) {
      for (const [name, item] of Object.entries(value)) this.#put(present, [key, name], item, part);
    } else if (canonicalJson(present) !== canonicalJson(value)) {
      const first = this.locate({ path, message: '' }).replace(/: $/, '');
      const message = `\`${path.join('.')}\` is already set at ${first}; keep one`;
      this.conflicts.push(part.locate({ path, message }));
    }
  }
}

/** The server that is named, or else the one that has the pack's name, or else the only one that runs its package. */
function serverFor({ name: included, server, error }: Inclusion, servers: Json | undefined): string {
  const pack = included.slice(PACK_PREFIX.length);
  const entries = isObject(servers) ? servers : {};
  const names = Object.keys(entries);
  if (names.includes(server ?? pack)) return server ?? pack;
  if (server !== undefined) throw error(`there is no \`${server}\` in \`mcp_servers\`${hint(server, names)}`);
  const [only, another] = names.filter((name) => packFor(entries[name]) === pack);
  if (only !== undefined && another === undefined) return only;
  throw error(`say which of \`mcp_servers\` this pack is for, as in \`{ pack: ${pack}, server: <name> }\``);
}

function isRemote(servers: Json | undefined, name: string): boolean {
  const server = isObject(servers) ? own(servers, name) : undefined;
  return isObject(server) && server.url !== undefined;
}

/** A manifest's data with all that it includes, unchecked. A file counts once, however often it is named. Throws a `ManifestError`. */
export function joinFiles(text: string, file: string, included: Included = {}): Joined {
  const { data, locate } = readYaml(text, file);
  if (!isObject(data))
    throw new ManifestError([`${file}:1:1: a manifest is a map that starts with \`version: 1\``]);
  if (data.include === undefined) return { data, locate };

  const read = ({ name, pack, error }: Inclusion): Part => {
    const source = own(included, name);
    if (source === undefined) throw error(`${name} has not been read`);
    const shown = pack || isAbsolute(name) ? name : join(dirname(file), name);
    const yaml = readYaml(source, shown);
    // An empty file may be one that is half written, and the rules that it held must not vanish.
    if (!isObject(yaml.data))
      throw new ManifestError([
        `${shown}:1:1: an included file is a map of a manifest's keys, such as \`tools\``,
      ]);
    if (yaml.data.module !== undefined)
      throw new ManifestError([yaml.locate({ path: ['module'], message: `\`module\` belongs in ${file}` })]);
    return { ...yaml, data: yaml.data, isPack: Boolean(pack) };
  };

  const root = { data, locate, isPack: false };
  const joining = new Joining(root);
  const [seen, packs] = [new Set<string>(), [] as Inclusion[]];
  const visit = (part: Part, from: string): void => {
    joining.add(part);
    for (const inclusion of inclusionsOf(part, from)) {
      if (inclusion.pack) packs.push(inclusion);
      if (inclusion.pack || seen.has(inclusion.name)) continue;
      seen.add(inclusion.name);
      visit(read(inclusion), inclusion.name);
    }
  };
  visit(root, '');

  const packed = new Set<string>();
  for (const inclusion of packs) {
    const server = serverFor(inclusion, joining.data.mcp_servers);
    if (packed.has(server)) throw inclusion.error(`the server \`${server}\` has a pack already; keep one`);
    packed.add(server);
    // Only a server that runs here is sent the very path that a guard checked.
    if (inclusion.pack && PACKS[inclusion.pack].folder && isRemote(joining.data.mcp_servers, server))
      throw inclusion.error(
        `this pack checks paths on this machine, so \`${server}\` must be started with \`command\`, not reached by \`url\``,
      );
    const pack = read(inclusion);
    joining.add({
      ...pack,
      data: filledPack(pack.data, server, inclusion.folder ?? ['.']),
      // The line that a person can change is the one that includes it.
      locate: ({ message }) => inclusion.error(`in ${inclusion.name}: ${message}`).message,
    });
  }
  if (joining.conflicts.length > 0) throw new ManifestError(joining.conflicts);
  return {
    data: { ...joining.data },
    origins: joining.origins,
    locate: (problem) => joining.locate(problem),
  };
}
