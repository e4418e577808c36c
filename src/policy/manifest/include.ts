import { posix } from 'node:path';
import { z } from 'zod';
import { isObject } from '../values/json.js';
import { oneOrMore, word } from '../values/quantities.js';
import { hint } from '../values/suggest.js';
import { PACK_NAMES, PACK_PREFIX, PACKS, type PackName } from './packs.js';
import { ManifestError } from './problems.js';
import { parseWith, type YamlFile } from './yaml.js';

const packUse = z.strictObject({
  pack: word(PACK_NAMES),
  server: z.string().min(1).optional(),
  folder: oneOrMore(z.string().min(1)).optional(),
});

const inclusion = z.union([z.string().trim().min(1), packUse]);

export const includeSchema = z.union([z.array(inclusion), inclusion.transform((one) => [one])]);

/** The text of each included file, by its path from the manifest's folder, and of each pack, by `toolgate:<name>`. */
export type Included = Record<string, string>;

export interface Inclusion extends Partial<z.infer<typeof packUse>> {
  /** Its key in `Included`. */
  name: string;
  /** A mistake, placed at the line that includes it. */
  error: (message: string) => ManifestError;
}

/** What a file includes. `from` is the file's own path from the manifest's folder. Throws a `ManifestError`. */
export function inclusionsOf({ data, locate }: YamlFile, from: string): Inclusion[] {
  if (!isObject(data) || data.include === undefined) return [];
  const { include } = parseWith(z.object({ include: includeSchema }), { data, locate });
  return include.map((item, index): Inclusion => {
    const error = (message: string): ManifestError =>
      new ManifestError([locate({ path: ['include', index], message })]);
    if (typeof item !== 'string') {
      if (item.folder && !PACKS[item.pack].folder)
        throw error(`the pack \`${item.pack}\` takes no \`folder\``);
      return { ...item, name: PACK_PREFIX + item.pack, error };
    }
    if (item.startsWith(PACK_PREFIX)) {
      const pack = item.slice(PACK_PREFIX.length);
      if (!Object.hasOwn(PACKS, pack)) throw error(`there is no pack \`${pack}\`${hint(pack, PACK_NAMES)}`);
      return { pack: pack as PackName, name: item, error };
    }
    if (/\$\{|\*|^\w+:\/\//.test(item))
      throw error('`include` takes the path of one file: no variable, pattern or URL');
    const path = item.replaceAll('\\', '/');
    const name = posix.isAbsolute(path) ? posix.normalize(path) : posix.join(posix.dirname(from), path);
    return { name: name.startsWith(PACK_PREFIX) ? `./${name}` : name, error };
  });
}
