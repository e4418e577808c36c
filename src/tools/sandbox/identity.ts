import { randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';

export const NOBODY = 65534;
const CAP_SYS_ADMIN = 1n << 21n;
/** Above the ranges that distributions and container engines hand out. */
const [FIRST_FREE_UID, LAST_FREE_UID] = [0x70000000, 0x7ffdffff];

/** Who a program under bubblewrap runs as. Never the host's root, whom the kernel's process limit ignores. */
export type Identity =
  /** In a user namespace, where the kernel counts its processes apart from the user's others. */
  | { via: 'namespace'; uid: number; startAs?: number }
  /** Root sets the sandbox up, and so can mount folders that only root may reach, then becomes `uid`. */
  | { via: 'setpriv'; uid: number };

export function chooseIdentity(): Identity {
  const uid = process.getuid?.() ?? NOBODY;
  if (uid !== 0) return { via: 'namespace', uid };
  // Root of a rootless container is an ordinary user to the kernel.
  if (!/^\s*0\s+0\s/.test(readFileSync('/proc/self/uid_map', 'utf8')))
    return { via: 'namespace', uid: NOBODY };

  const capabilities = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  if (!(BigInt(`0x${capabilities}`) & CAP_SYS_ADMIN))
    return { via: 'namespace', uid: NOBODY, startAs: NOBODY };
  // The process limit is per user, so calls that shared one would use up each other's allowance.
  return { via: 'setpriv', uid: randomInt(FIRST_FREE_UID, LAST_FREE_UID) };
}
