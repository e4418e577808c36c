import { posix } from 'node:path';
import type { JsonObject } from '../../policy/values/json.js';
import { packFor, PACKS, type PackName } from '../../policy/manifest/packs.js';

export interface PickedPack {
  pack: PackName;
  server: string;
  folder?: string | string[];
}

/** The folders that a server's command line holds it to. */
function foldersOf(pack: PackName, words: string[]): string[] {
  const rest = words.slice(words.findLastIndex((word) => PACKS[pack].runs.test(word)) + 1);
  if (pack !== 'git') return rest.filter((word) => !word.startsWith('-'));
  const flat = rest.flatMap((word) => word.split(/(?<=^--repository)=/));
  const at = flat.findIndex((word) => word === '--repository' || word === '-r');
  return at < 0 ? ['.'] : flat.slice(at + 1, at + 2);
}

/** The packs for a manifest's servers, and why a server that has one did not get it. */
export function pickPacks(servers: Record<string, JsonObject>): { packs: PickedPack[]; warnings: string[] } {
  const [packs, warnings]: [PickedPack[], string[]] = [[], []];
  for (const [server, spec] of Object.entries(servers)) {
    const pack = packFor(spec);
    if (!pack) continue;
    if (!PACKS[pack].folder) {
      packs.push({ pack, server });
      continue;
    }
    const words = [spec.command, spec.args].flat().filter((word) => typeof word === 'string');
    const cwd = typeof spec.cwd === 'string' ? spec.cwd : undefined;
    const folders = foldersOf(pack, words).map((one) =>
      cwd && !/^[/~$]/.test(one) ? posix.join(cwd, one) : one,
    );
    // A guard checks paths on this machine, which a container does not share.
    const inContainer = /(^|\/)(docker|podman)$/.test(words[0] ?? '');
    if (inContainer || folders.length === 0 || folders.some((one) => /^~|[$*]/.test(one))) {
      warnings.push(
        `There is a pack for \`${server}\`, but its folder is not plain from its command line. Add \`{ pack: ${pack}, server: ${server}, folder: <folder> }\` under \`include\`.`,
      );
    } else packs.push({ pack, server, folder: folders.length === 1 ? folders[0] : folders });
  }
  return { packs, warnings };
}
