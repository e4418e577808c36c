import { readlink, realpath } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';

/** The kernel's own limit. */
const MAX_LINKS = 40;

/**
 * Where an absolute path leads once symbolic links are followed, dangling ones included. The file need not
 * exist yet. Null when that cannot be told: a loop of links, or a folder that may not be read.
 */
export async function realPathOf(path: string): Promise<string | null> {
  if (!isAbsolute(path)) return null;
  const existing = await realpath(path).catch(() => undefined);
  if (existing !== undefined) return existing;

  const pending = path.split('/').reverse();
  let [current, links] = ['/', 0];
  for (let name = pending.pop(); name !== undefined; name = pending.pop()) {
    if (name === '' || name === '.') continue;
    current = name === '..' ? dirname(current) : join(current, name);
    try {
      const target = await readlink(current);
      if (++links > MAX_LINKS) return null;
      current = isAbsolute(target) ? '/' : dirname(current);
      pending.push(...target.split('/').reverse());
    } catch (error) {
      // EINVAL is "not a link". The walk goes on past a missing name, since `..` can lead back to a link.
      const { code } = error as NodeJS.ErrnoException;
      if (code !== 'EINVAL' && code !== 'ENOENT') return null;
    }
  }
  return current;
}

export async function realPathsOf(paths: string[]): Promise<Record<string, string | null>> {
  return Object.fromEntries(
    await Promise.all(paths.map(async (path) => [path, await realPathOf(path)] as const)),
  );
}
