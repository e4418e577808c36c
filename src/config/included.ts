import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { inclusionsOf, type Included } from '../policy/manifest/include.js';
import { readYaml } from '../policy/manifest/yaml.js';
import { MAX_MANIFEST_BYTES } from '../policy/values/size-limits.js';
import { readText } from './files.js';

const MAX_FILES = 200;

/** Reads every file and pack that a manifest includes. `onFile` hears of each file before it is read. Throws a `ManifestError`. */
export async function readIncluded(
  file: string,
  source: string,
  onFile?: (path: string) => void,
): Promise<Included> {
  const texts = new Map<string, string>();
  let bytes = Buffer.byteLength(source);
  const visit = async (text: string, shown: string, from: string): Promise<void> => {
    // It saves parsing a large manifest twice.
    if (!text.includes('include')) return;
    for (const { name, pack, error } of inclusionsOf(readYaml(text, shown), from)) {
      if (name === basename(file)) throw error(`${file} cannot include itself`);
      if (texts.has(name)) continue;
      if (texts.size === MAX_FILES) throw error(`a manifest can include at most ${MAX_FILES} files`);
      const path = pack
        ? fileURLToPath(new URL(`../../packs/${pack}.yaml`, import.meta.url))
        : resolve(dirname(file), name);
      if (!pack) onFile?.(path);
      const found = await readText(path).catch(({ message }: Error) => {
        throw error(`cannot include ${message.replace(path, () => name)}`);
      });
      if ((bytes += Buffer.byteLength(found)) > MAX_MANIFEST_BYTES)
        throw error('with this, the manifest is over the limit of 5 MiB');
      texts.set(name, found);
      if (!pack) await visit(found, isAbsolute(name) ? name : join(dirname(file), name), name);
    }
  };
  await visit(source, file, '');
  return Object.fromEntries(texts);
}
