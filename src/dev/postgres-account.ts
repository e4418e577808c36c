import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';

interface User {
  uid: number;
  gid: number;
}

/** How to run Postgres, which refuses to run as root. Empty of all three when we are not root. */
export interface Account {
  /** Who must own its files. */
  owner?: User;
  /** Who to start the command as. */
  user?: User;
  /** A program that changes user itself and then becomes the command. */
  wrapper?: [string, ...string[]];
}

export function commandFor(account: Account, ...command: [string, ...string[]]): [string, ...string[]] {
  return account.wrapper ? [...account.wrapper, ...command] : command;
}

/** Gives a tree to the account. The top goes last, so that an interrupted hand-over is taken up again. */
export function handOver(path: string, account: Account): void {
  const { owner } = account;
  const stat = fs.lstatSync(path);
  if (!owner || stat.uid === owner.uid) return;
  if (stat.isDirectory()) for (const name of fs.readdirSync(path)) handOver(join(path, name), account);
  fs.lchownSync(path, owner.uid, owner.gid);
}

function lookUp(name: string): User | undefined {
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(spawnSync('id', [flag, name]).stdout?.toString()));
  return uid && gid ? { uid, gid } : undefined;
}

/** The ways to run as `user`, least privileged first. The later ones get through folders closed to it. */
function accountsFor(user: User): Account[] {
  const keeping = (capability: string): Account => ({
    owner: user,
    wrapper: [
      'setpriv',
      ...[`--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups'],
      ...[`--inh-caps=-all,+${capability}`, `--ambient-caps=+${capability}`],
      // Without this, access(2), with which Postgres looks for its own files, ignores the capability.
      '--securebits=+no_setuid_fixup',
    ],
  });
  return [
    { owner: user, user },
    keeping('dac_read_search'),
    {
      owner: { uid: 0, gid: 0 },
      wrapper: ['unshare', '--user', `--map-user=${user.uid}`, `--map-group=${user.gid}`],
    },
    // Containers commonly allow neither of the two above, but do allow this.
    keeping('dac_override'),
  ];
}

/** Finds a way to run `postgres` on a folder in `dataDir`, changing the permissions of no folder. */
export function chooseAccount(postgres: string, dataDir: string): Account {
  if (process.getuid?.() !== 0) return {};
  const user = lookUp('postgres') ?? lookUp('nobody');
  if (!user) {
    throw new Error(
      'Postgres does not run as root, and this machine has no user `postgres` or `nobody`; add one, or run as an ordinary user.',
    );
  }
  let complaint = '';
  for (const account of accountsFor(user)) {
    const probe = ['-c', 'cd "$1" && exec "$2" --version', 'sh', dataDir, postgres];
    const [file, ...args] = commandFor(account, '/bin/sh', ...probe);
    const { status, stderr, error } = spawnSync(file, args, { ...account.user, cwd: '/' });
    if (status === 0) return account;
    complaint ||= error?.message ?? stderr.toString().trim();
  }
  throw new Error(
    `Postgres does not run as root, and user ${user.uid} cannot run ${postgres} in ${dataDir} (${complaint}); ` +
      'run as an ordinary user, move both to where that user can reach them, or install setpriv (util-linux).',
  );
}
