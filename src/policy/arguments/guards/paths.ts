import { Buffer } from 'node:buffer';
import { isAbsolute, resolve } from 'node:path';
import { own } from '../../values/json.js';
import { isCredentialPath, isSystemPath } from './protected-paths.js';

export type RealPaths = Readonly<Record<string, string | null>>;

const MAX_LENGTH = 4096;
const MAX_DEPTH = 64;
const MAX_DECODINGS = 3;
// A home folder, an option, a URL or a drive: what these name is up to the tool, so no check can hold.
const NOT_A_PLAIN_PATH = /^$|^[~\s-]|\s$|^(file:|[a-z][a-z\d+.-]*:\/)|\p{Cc}|%c[01]%|%u[\da-f]{4}/iu;

/** Unlike `path.resolve`, keeps `..`: where `link/..` leads depends on where the link does. */
export function anchor(path: string, baseDir: string): string {
  return isAbsolute(path) ? path : `${baseDir.replace(/\/$/, '')}/${path}`;
}

export function isInside(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

function percentDecoded(text: string): string {
  return text.replace(/(?:%[\da-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
}

/**
 * Every absolute path that a tool might take `text` to mean: as written, decoded, and with `..` removed
 * before or after following links. All of them must pass. Undefined when it is not a plain path.
 */
export function readingsOf(text: string, baseDir: string): string[] | undefined {
  if (text.length > MAX_LENGTH) return undefined;
  const spellings: string[] = [];
  for (let next = text, round = 0; !spellings.includes(next); next = percentDecoded(next), round++) {
    if (round > MAX_DECODINGS) return undefined;
    spellings.push(next);
  }
  const all = spellings
    .flatMap((spelling) => [spelling, spelling.normalize('NFKC')])
    .flatMap((spelling) => [spelling, spelling.replaceAll('\\', '/')]);
  if (all.some((spelling) => NOT_A_PLAIN_PATH.test(spelling))) return undefined;
  if (all.some((spelling) => spelling.split('/').length > MAX_DEPTH)) return undefined;
  return [...new Set(all.flatMap((spelling) => [anchor(spelling, baseDir), resolve(baseDir, spelling)]))];
}

function describeFolders(folders: readonly string[]): string {
  // An absolute folder would tell the model how the host is laid out.
  if (folders.some((folder) => isAbsolute(folder))) return 'the folders that this tool may use';
  const names = folders.map((folder) => `\`${folder}\``).join(' or ');
  return `${names}, written like \`${anchor('file.txt', folders[0] ?? '.')}\``;
}

/** What is wrong with the path, as the end of a sentence, or undefined. */
export function pathProblem(
  text: string,
  folders: readonly string[],
  baseDir: string,
  realPaths: RealPaths,
): string | undefined {
  const readings = readingsOf(text, baseDir);
  if (!readings) {
    return `must be a plain file path of at most ${MAX_DEPTH} parts: no URL, control character or outer space, and no \`~\` or \`-\` at the start`;
  }
  const roots = folders.flatMap((folder) => own(realPaths, anchor(folder, baseDir)) ?? []);
  for (const reading of readings) {
    const real = own(realPaths, reading);
    // One answer for "outside" and "cannot tell", so that refusals reveal nothing about the files outside.
    if (!real || !roots.some((root) => isInside(real, root))) {
      return `must be a path inside ${describeFolders(folders)}`;
    }
    if (isSystemPath(real) || isCredentialPath(real) || isCredentialPath(reading)) {
      return 'names a credential file or a system path, which no tool may be given';
    }
  }
  return undefined;
}

/** Whether the path is one of `paths`, is inside one or holds one. Some file systems ignore case, so this does. */
export function reachesAny(text: string, paths: string[], baseDir: string, realPaths: RealPaths): boolean {
  const fold = (path: string): string => path.normalize('NFC').toLowerCase();
  const meant = (readingsOf(text, baseDir) ?? []).flatMap((one) => [
    resolve(one),
    own(realPaths, one) ?? '/',
  ]);
  return meant
    .map(fold)
    .some((path) => paths.map(fold).some((kept) => isInside(path, kept) || isInside(kept, path)));
}
